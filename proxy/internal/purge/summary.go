package purge

import (
	"cmp"
	"hash/maphash"
)

// summary is what a Log knows of the records that it has dropped: a Bloom filter of
// their targets and tags, whose cells hold the number of the latest purge in place
// of a bit.
type summary struct {
	seed maphash.Seed
	size int

	cells  []uint64 // allocated with the first record
	latest uint64   // of all records
	broad  uint64   // of those with a selector that has neither target nor tag
}

func (s *summary) add(r *record) {
	if s.cells == nil {
		s.cells = make([]uint64, max(s.size, 1))
	}
	s.latest = r.last
	for i := range r.purge.Selectors {
		sel := &r.purge.Selectors[i]
		term := cmp.Or(sel.Target, sel.Tag)
		if term == "" {
			s.broad = r.last
			continue
		}
		for _, cell := range s.cellsOf(term) {
			*cell = r.last
		}
	}
}

func (s *summary) cellsOf(term string) [2]*uint64 {
	hash, size := maphash.String(s.seed, term), uint64(len(s.cells))
	return [...]*uint64{&s.cells[hash>>32%size], &s.cells[hash&(1<<32-1)%size]}
}

// covers reports whether a dropped purge after since may have covered the subject.
func (s *summary) covers(since uint64, sub *Subject) bool {
	if s.latest <= since {
		return false
	}
	purged := func(term string) bool {
		cells := s.cellsOf(term)
		return *cells[0] > since && *cells[1] > since
	}
	sub.split()
	if s.broad > since || purged(sub.canonical) {
		return true
	}
	for tag := range sub.tags.All() {
		if purged(tag) {
			return true
		}
	}
	return false
}
