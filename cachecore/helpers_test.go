package cachecore

import (
	"sync/atomic"
	"testing"
	"time"
)

type fakeClock struct{ elapsed atomic.Int64 }

func (c *fakeClock) now() time.Time          { return time.Unix(1e9, c.elapsed.Load()) }
func (c *fakeClock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }

func newInts(maxBytes int64) *Cache[int, int] { return New(Options[int, int]{MaxBytes: maxBytes}) }

// request is a Get, with a Set on a miss. It reports whether it hit.
func request(c *Cache[int, int], key int, size int64) bool {
	_, hit := c.Get(key)
	if !hit {
		c.Set(key, key, size, 0)
	}
	return hit
}

// requestRange requests each key in [from, to) and returns how many hit.
func requestRange(c *Cache[int, int], from, to int, size int64) (hits int) {
	for key := from; key < to; key++ {
		if request(c, key, size) {
			hits++
		}
	}
	return hits
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

// checkInvariants fails unless table, policy, timers and totals of an idle cache agree.
func checkInvariants[K comparable, V any](t *testing.T, c *Cache[K, V]) {
	t.Helper()
	var entries, timed int
	var bytes int64
	for seg, q := range c.policy.queues {
		var walked queue[K, V]
		for e := q.oldest; e != nil; e = e.newer {
			if e.older != walked.newest || e.segment != segment(seg) || c.table.find(e.hash, e.key) != e {
				t.Fatalf("entry %v in segment %d is badly linked or not in the table", e.key, seg)
			}
			if e.deadline != never {
				timed++
				if c.timers[e.timer] != e || e.timer > 0 && c.timers[(e.timer-1)/2].deadline > e.deadline {
					t.Fatalf("entry %v is misplaced among the timers", e.key)
				}
			}
			walked = queue[K, V]{q.oldest, e, walked.len + 1, walked.bytes + e.size}
		}
		equal(t, "segment", q, walked)
		entries += q.len
		bytes += q.bytes
	}
	var inTable, counted int
	for range c.table.all {
		inTable++
	}
	for _, n := range c.table.counts {
		counted += n
	}
	equal(t, "entries in the table", inTable, entries)
	equal(t, "the table's count", counted, entries)
	equal(t, "timers", len(c.timers), timed)
	equal(t, "Stats.Entries", c.Stats().Entries, entries)
	equal(t, "Stats.Bytes", c.Stats().Bytes, bytes)
	if entries > 0 && bytes > c.policy.capacity || c.policy.population < entries {
		t.Fatalf("%d entries of %d bytes, with population %d and capacity %d", entries, bytes, c.policy.population, c.policy.capacity)
	}
}
