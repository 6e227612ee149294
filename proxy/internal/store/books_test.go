package store

import (
	"iter"
	"slices"
	"testing"
	"time"
)

func (x *index) postings() iter.Seq[*posting] {
	return func(yield func(*posting) bool) {
		for _, shard := range x.shards {
			for _, p := range shard.heads {
				for ; p != nil; p = p.next {
					if !yield(p) {
						return
					}
				}
			}
		}
	}
}

// checkBooks checks, at rest, that the caches, both indexes, the count of
// entries and the lent bytes agree. reading holds the loans that have a reader.
func checkBooks(t *testing.T, s *Store, reading []*Loan) {
	t.Helper()
	s.Sweep()
	var resources, tags int
	var entries, bodies, lent int64
	stored := map[*Loan]bool{}
	// The caches hide a resource that has expired before they reclaim it.
	var indexed []*resource
	for p := range s.targets.postings() {
		indexed = append(indexed, p.resource)
	}
	for _, shelf := range []*shelf{s.good, s.notes} {
		resources += shelf.Stats().Entries
		for key, res := range shelf.All() {
			if res.first.Load() == nil || !slices.Contains(s.targets.find(subjectOf(key).canonical), res) {
				t.Fatalf("%s is empty, or not in the index of targets", key)
			}
		}
	}
	for _, res := range indexed {
		for _, r := range res.variants() {
			if r.Kind != Marker {
				entries++
			}
			bodies, stored[r.Loan] = bodies+int64(len(r.Body)), true
			for tag := range r.Tags.All() {
				if tags++; !slices.Contains(s.tags.find(tag), res) {
					t.Fatalf("%s is not indexed under %s", res.key, tag)
				}
			}
		}
	}
	for _, loan := range reading {
		if !stored[loan] {
			lent, stored[loan] = lent+loan.size, true
		}
	}
	stats, tagPostings := s.Stats(), len(slices.Collect(s.tags.postings()))
	if len(indexed) != resources || tagPostings != tags || stats.Entries != entries || stats.Lent != lent ||
		stats.Bytes < bodies || s.good.Stats().Bytes > 0 && stats.Bytes+lent > s.budget {
		t.Fatalf("%+v with %d targets and %d tags indexed; found %d resources, %d tags, %d entries, %d bytes of bodies, %d lent",
			stats, len(indexed), tagPostings, resources, tags, entries, bodies, lent)
	}
}

// checkEmpties also checks that nothing is left once everything has expired.
func checkEmpties(t *testing.T, s *Store, c *clock, reading []*Loan) {
	t.Helper()
	checkBooks(t, s, reading)
	for _, loan := range reading {
		loan.Release()
	}
	c.nanos.Add(int64(time.Hour))
	checkBooks(t, s, nil)
	if stats := s.Stats(); stats.Entries != 0 || stats.Bytes != 0 || s.Mark().last != s.latest {
		t.Errorf("left over: %+v, or an unfinished purge", stats)
	}
}
