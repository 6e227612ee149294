package disk

import (
	"hash/maphash"
	"unsafe"
)

// id numbers the records in the order of their adding. It wraps around.
type id uint32

// The hash tables of an index.
const (
	byKey = iota
	byTarget
	chains
)

func (e *entry) hash(chain int) uint32 {
	if chain == byKey {
		return e.key
	}
	return e.target
}

// index is a queue of entries, and two hash tables that are chained through them from the
// newest to the oldest. A chain ends where it leaves the queue, so dropping the oldest
// entries changes no table.
type index struct {
	seed        maphash.Seed
	pages       []*[pageEntries]entry
	base        id // of the first entry of the first page
	first, next id
	buckets     [chains][]id
}

const (
	pageEntries = 256
	minBuckets  = 256
	// EntrySize is about the memory that the index takes for a record.
	EntrySize = int64(unsafe.Sizeof(entry{})) + chains*int64(unsafe.Sizeof(id(0)))
)

func newIndex() index {
	x := index{seed: maphash.MakeSeed(), base: 1, first: 1, next: 1} // The ids start at 1, so that the zero in an empty bucket names no entry.
	x.resize(minBuckets)
	return x
}

func (x *index) hash(text string) uint32 { return uint32(maphash.String(x.seed, text)) }

// variantHash mixes in the half of the key's hash that hash drops. Among a million keys,
// about a hundred pairs would otherwise look alike.
func (x *index) variantHash(key, variant string) uint32 {
	return uint32(maphash.String(x.seed, key)>>32) ^ x.hash(variant)
}

func (x *index) sliceHash(generation uint64, slice int64) uint32 {
	return uint32(maphash.Comparable(x.seed, [...]uint64{generation, uint64(slice)}))
}

func (x *index) len() int { return int(x.next - x.first) }

func (x *index) has(i id) bool { return i-x.first < x.next-x.first }

// before reports whether one of the queue's entries, or its end, comes before another.
func (x *index) before(a, b id) bool { return a-x.first < b-x.first }

func (x *index) at(i id) *entry { return &x.pages[(i-x.base)/pageEntries][(i-x.base)%pageEntries] }

func (x *index) live(i id) bool { return x.has(i) && x.at(i).flags&isDead == 0 }

func (x *index) add(e entry) {
	if int(x.next-x.base) == len(x.pages)*pageEntries {
		x.pages = append(x.pages, new([pageEntries]entry))
	}
	i := x.next
	*x.at(i) = e
	x.next++
	x.link(i)
	if buckets := len(x.buckets[byKey]); x.len() > buckets+buckets/2 {
		x.resize(2 * buckets)
	}
}

func (x *index) link(i id) {
	e := x.at(i)
	for chain, buckets := range x.buckets {
		head := &buckets[int(e.hash(chain))&(len(buckets)-1)]
		e.older[chain], *head = *head, i
	}
}

func (x *index) resize(buckets int) {
	for chain := range x.buckets {
		x.buckets[chain] = make([]id, buckets)
	}
	for i := x.first; i != x.next; i++ {
		if x.live(i) {
			x.link(i)
		}
	}
}

// dropOldest removes the n oldest entries.
func (x *index) dropOldest(n int) {
	for x.first += id(n); x.first-x.base >= pageEntries; x.base += pageEntries {
		x.pages[0], x.pages = nil, x.pages[1:]
	}
}

// each calls visit for the live entries with a hash, newest first, while it returns true.
// It unlinks the dead ones that it meets.
func (x *index) each(chain int, hash uint32, visit func(id, *entry) bool) {
	link := &x.buckets[chain][int(hash)&(len(x.buckets[chain])-1)]
	for newer := x.next; x.before(*link, newer); {
		i, e := *link, x.at(*link)
		newer = i
		if e.flags&isDead != 0 {
			*link = e.older[chain]
			continue
		}
		if e.hash(chain) == hash && !visit(i, e) {
			return
		}
		link = &e.older[chain]
	}
}

func (x *index) memory() int64 {
	return int64(len(x.pages))*int64(unsafe.Sizeof(*x.pages[0])) + int64(chains*len(x.buckets[byKey]))*int64(unsafe.Sizeof(id(0)))
}
