package store

import (
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

func (d *directory) all(yield func(*Object) bool) {
	for i := range d.shards {
		for _, o := range d.shards[i].buckets {
			for ; o != nil; o = o.next {
				if !yield(o) {
					return
				}
			}
		}
	}
}

func isIndexed(s *Store, sel purge.Selector, o *Object) bool {
	found, _ := s.indexed(&sel)
	return slices.Contains(found, o)
}

// checkOrder checks that each block holds the stored objects of its range, and their tally.
func checkOrder(t *testing.T, s *Store, objects int) {
	t.Helper()
	for i, b := range s.order.blocks {
		var counted tally
		for _, o := range b.objects {
			if !o.target.Listed() || o.Key < b.low || !s.order.spanOf(i, "").endsAfter(o.Key) {
				t.Fatalf("%s does not belong in the block from %s", o.Key, b.low)
			}
			subject := o.Subject()
			counted.count(o, subject.Forwarded(), +1)
		}
		objects -= len(b.objects)
		if counted != b.tally {
			t.Fatalf("the block from %s holds %+v, and has counted %+v", b.low, counted, b.tally)
		}
	}
	if objects != 0 {
		t.Fatalf("%d objects are in no block", objects)
	}
}

// checkBooks checks, at rest, that the directories, the policies, the indexes, the
// count of entries and the bytes in flight agree. reading holds the objects that
// the test has pinned.
func checkBooks(t *testing.T, s *Store, reading []*Object) {
	t.Helper()
	s.Sweep()
	var objects, hostPostings, tags int
	var entries, charged, inFlight int64
	stored := map[*byte]bool{} // by the first byte of the body
	for _, p := range []*partition{&s.good, &s.notes} {
		all := slices.Collect(p.all)
		objects += len(all)
		if len(all) != p.policy.Stats().Entries {
			t.Fatalf("the directory has %d objects, and the policy %d", len(all), p.policy.Stats().Entries)
		}
		for _, o := range all {
			if known, _ := p.policy.Peek(p.idOf(o)); known != o {
				t.Fatalf("%s is not in the policy", o.Key)
			}
			subject := o.Subject()
			hosts := subject.Hosts(nil)
			for _, host := range append(hosts, "") {
				if !isIndexed(s, purge.Selector{Host: host, Target: subject.Target()}, o) {
					t.Fatalf("%s is not in the index of targets for the host %q", o.Key, host)
				}
			}
			if o.target.InCrowd() {
				hostPostings += len(hosts)
			}
			charged += o.charge()
			if o.Kind != Marker {
				entries++
			}
			if o.Body.Len() > 0 {
				stored[&o.Body.At(0)[0]] = true
			}
			for tag := range o.Tags.All() {
				tags++
				if !isIndexed(s, purge.Selector{Tag: tag}, o) {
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
	stats, targets, tagPostings := s.Stats(), s.targets.Len(), s.tags.Len()
	checkOrder(t, s, objects)
	if targets != objects+hostPostings || tagPostings != tags || stats.Entries != entries || stats.InFlight != inFlight ||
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
