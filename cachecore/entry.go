package cachecore

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	// never is the deadline of an entry with no TTL.
	never time.Duration = math.MaxInt64
	// passed is the deadline of an entry that arrives expired, and so is not stored.
	passed time.Duration = math.MinInt64
)

// An entry is one stored value. Set replaces an entry and never changes one,
// so readers need no lock.
type entry[K comparable, V any] struct {
	key      K
	value    V
	deadline time.Duration
	hits     atomic.Uint32 // hits since the policy last examined the entry
	history  atomic.Uint32 // epoch<<countBits | frequency, as of that examination
	size     int64
	hash     uint64

	// Guarded by Cache.mu.
	older, newer *entry[K, V]
	timer        uint32 // index in timers
	segment      segment
	cause        Cause
}

// touch counts a hit. The count saturates, so readers of a hot entry write nothing.
func (e *entry[K, V]) touch() {
	if e.hits.Load() < maxCount {
		e.hits.Add(1)
	}
}

// frequency is the entry's aged count plus the hits not yet added to it.
func (e *entry[K, V]) frequency(epoch uint32) uint32 {
	history := e.history.Load()
	halvings := (epoch<<countBits - history&^maxCount) >> countBits
	return min(history&maxCount>>halvings+e.hits.Load(), maxCount)
}

func (e *entry[K, V]) setFrequency(n, epoch uint32) {
	e.history.Store(epoch<<countBits | n)
}

// foldHits moves recent hits into the history, and reports whether there were any.
func (e *entry[K, V]) foldHits(epoch uint32) bool {
	if e.hits.Load() == 0 {
		return false
	}
	e.setFrequency(e.frequency(epoch), epoch)
	e.hits.Store(0)
	return true
}

// A queue is a list of entries in order of arrival, with their totals.
type queue[K comparable, V any] struct {
	oldest, newest *entry[K, V]
	len            int
	bytes          int64
}

func (q *queue[K, V]) push(e *entry[K, V]) { q.insertAfter(q.newest, e) }

// insertAfter links e as next newer than at, or as the oldest if at is nil.
func (q *queue[K, V]) insertAfter(at, e *entry[K, V]) {
	e.older = at
	if at == nil {
		e.newer, q.oldest = q.oldest, e
	} else {
		e.newer, at.newer = at.newer, e
	}
	if e.newer == nil {
		q.newest = e
	} else {
		e.newer.older = e
	}
	q.len++
	q.bytes += e.size
}

func (q *queue[K, V]) remove(e *entry[K, V]) {
	if e.older == nil {
		q.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	if e.newer == nil {
		q.newest = e.older
	} else {
		e.newer.older = e.older
	}
	e.older, e.newer = nil, nil
	q.len--
	q.bytes -= e.size
}

// oldestBut returns the oldest entry other than skip, or nil if there is none.
func (q *queue[K, V]) oldestBut(skip *entry[K, V]) *entry[K, V] {
	if skip != nil && q.oldest == skip {
		return skip.newer
	}
	return q.oldest
}
