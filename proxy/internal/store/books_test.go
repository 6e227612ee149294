package store

import (
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/purge"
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

// checkBooks checks, at rest, that the directories, the policies, both indexes, the
// count of entries and the bytes in flight agree. reading holds the objects that
// the test has pinned.
func checkBooks(t *testing.T, s *Store, reading []*Object) {
	t.Helper()
	s.Sweep()
	var objects, tags int
	var entries, charged, inFlight int64
	stored := map[*byte]bool{} // by the first byte of the body
	for _, p := range []*partition{&s.good, &s.notes} {
		all := slices.Collect(p.all)
		if objects += len(all); len(all) != p.policy.Stats().Entries {
			t.Fatalf("the directory has %d objects, and the policy %d", len(all), p.policy.Stats().Entries)
		}
		for _, o := range all {
			if known, _ := p.policy.Peek(p.idOf(o)); known != o || !slices.Contains(s.targets.find(purge.Canonical(keying.Split(o.Key).Target)), o) {
				t.Fatalf("%s is not in the policy, or not in the index of targets", o.Key)
			}
			if charged += o.charge(); o.Kind != Marker {
				entries++
			}
			if o.Body.Len() > 0 {
				stored[&o.Body.At(0)[0]] = true
			}
			for tag := range o.Tags.All() {
				if tags++; !slices.Contains(s.tags.find(tag), o) {
					t.Fatalf("%s is not indexed under %s", o.Key, tag)
				}
			}
		}
	}
	for _, o := range reading {
		if first := &o.Body.At(0)[0]; !stored[first] {
			inFlight, stored[first] = inFlight+o.Body.Len(), true
		}
	}
	stats, targets, tagPostings := s.Stats(), len(slices.Collect(s.targets.postings())), len(slices.Collect(s.tags.postings()))
	if targets != objects || tagPostings != tags || stats.Entries != entries || stats.InFlight != inFlight ||
		stats.Bytes != charged || s.good.policy.Stats().Bytes > 0 && stats.Bytes+inFlight > s.opts.Budget {
		t.Fatalf("%+v with %d targets and %d tags indexed; found %d objects, %d tags, %d entries, %d bytes, %d in flight",
			stats, targets, tagPostings, objects, tags, entries, charged, inFlight)
	}
}

// checkEmpties also checks that nothing is left once everything has expired.
func checkEmpties(t *testing.T, s *Store, c *clock, reading []*Object) {
	t.Helper()
	checkBooks(t, s, reading)
	for _, o := range reading {
		o.Release()
	}
	c.nanos.Add(int64(time.Hour))
	checkBooks(t, s, nil)
	if stats := s.Stats(); stats.Entries != 0 || stats.Bytes != 0 || len(s.log.Running()) > 0 {
		t.Errorf("left over: %+v, or an unfinished purge", stats)
	}
}
