package cachecore

import (
	"cmp"
	"iter"
	"slices"
)

// All iterates over the unexpired entries in no particular order. A key that is
// resident throughout is yielded exactly once; one added or removed meanwhile
// may or may not be. No lock is held, so the body may call the cache.
func (c *Cache[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for e := range c.table.all {
			if c.live(e) && !yield(e.key, e.value) {
				return
			}
		}
	}
}

// Hottest is All in the policy's order of worth per byte, highest first. It
// ranks the entries when the iteration starts, in 16 bytes of memory for each.
func (c *Cache[K, V]) Hottest() iter.Seq2[K, V] {
	type ranked struct {
		entry   *entry[K, V]
		density float64
	}
	return func(yield func(K, V) bool) {
		stats := c.Stats()
		scale := newScale(c.sketch.epoch.Load(), stats.Entries, stats.Bytes)
		ranking := make([]ranked, 0, stats.Entries)
		for e := range c.table.all {
			ranking = append(ranking, ranked{e, scale.density(e.frequency(scale.epoch), e.size)})
		}
		slices.SortFunc(ranking, func(a, b ranked) int { return cmp.Compare(b.density, a.density) })
		for _, r := range ranking {
			e := c.table.find(r.entry.hash, r.entry.key)
			if e != nil && c.live(e) && !yield(e.key, e.value) {
				return
			}
		}
	}
}
