package advice

import "hash/maphash"

// seenSlots is the size of the table of digests, of eight bytes each.
const seenSlots = 1 << 15

// seen remembers digests of recent requests, each with a value. A new one displaces
// whichever had its slot. Nothing of a request can be read back from it.
type seen struct {
	seed  maphash.Seed
	slots []uint64 // the top half of a digest, and its value
}

// digest identifies a combination of texts and a number.
func (s *seen) digest(number uint64, texts ...string) uint64 {
	for _, text := range texts {
		number = maphash.Comparable(s.seed, [2]uint64{number, maphash.String(s.seed, text)})
	}
	return number
}

// swap stores a value under a digest, and returns what was there.
func (s *seen) swap(digest uint64, value uint32) (old uint32, found bool) {
	if s.slots == nil {
		s.slots = make([]uint64, seenSlots)
	}
	slot := &s.slots[digest%seenSlots]
	old, found = uint32(*slot), *slot>>32 == digest>>32
	*slot = digest>>32<<32 | uint64(value)
	return old, found
}

// again reports whether a digest has been seen, and notes that it now has.
func (s *seen) again(digest uint64) bool {
	_, found := s.swap(digest, 0)
	return found
}
