package cachecore

import (
	"math/bits"
	"sync/atomic"
)

const (
	shardBits   = 6
	bucketSlots = 7
	// A shard is rebuilt with loadTarget entries a bucket when it leaves these limits.
	loadMin, loadTarget, loadMax = 2, 4, 6

	lowBits     = 0x0001010101010101 // the lowest bit of each tag
	passedShift = 8 * bucketSlots
	passedMax   = 0xff
)

// A table is a hash table for one writer and any number of readers, who never
// wait. An entry never moves within a shard. A resize publishes a new shard and
// leaves the old one intact for those still reading it; the table is split into
// shards only to keep each resize short.
type table[K comparable, V any] struct {
	shards [1 << shardBits]atomic.Pointer[shard[K, V]]
	counts [1 << shardBits]int // entries in each shard; only the writer uses them
}

// A shard is an array of buckets with linear probing.
type shard[K comparable, V any] []bucket[K, V]

// A bucket fills one cache line. meta holds a tag byte for each slot, zero if
// it is free, and above them the number of entries that probed past the bucket.
type bucket[K comparable, V any] struct {
	meta  atomic.Uint64
	slots [bucketSlots]atomic.Pointer[entry[K, V]]
}

func shardOf(hash uint64) uint64 { return hash >> (64 - shardBits) }
func tagOf(hash uint64) uint64   { return hash>>32&0x7f | 0x80 }

// reduce maps the low half of hash evenly onto [0, n).
func reduce(hash uint64, n int) int { return int(uint64(uint32(hash)) * uint64(n) >> 32) }

func (t *table[K, V]) find(hash uint64, key K) *entry[K, V] {
	p := t.shards[shardOf(hash)].Load()
	if p == nil {
		return nil
	}
	s, tags := *p, tagOf(hash)*lowBits
	i := reduce(hash, len(s))
	for range s {
		b := &s[i]
		meta := b.meta.Load()
		diff := meta ^ tags
		for match := (diff - lowBits) &^ diff & (lowBits << 7); match != 0; match &= match - 1 {
			if e := b.slots[bits.TrailingZeros64(match)/8].Load(); e != nil && e.key == key {
				return e
			}
		}
		if meta>>passedShift == 0 {
			break
		}
		i = s.next(i)
	}
	return nil
}

// insert adds an entry whose key is absent.
func (t *table[K, V]) insert(e *entry[K, V]) {
	i := shardOf(e.hash)
	t.counts[i]++
	if s := t.shards[i].Load(); s == nil || t.counts[i] > len(*s)*loadMax {
		t.resize(i)
	}
	t.shards[i].Load().insert(e)
}

// replace puts e in the slot of old, so that no reader finds the key absent.
func (t *table[K, V]) replace(old, e *entry[K, V]) {
	s := *t.shards[shardOf(old.hash)].Load()
	i, slot := s.locate(old)
	s[i].slots[slot].Store(e)
}

func (t *table[K, V]) remove(e *entry[K, V]) {
	i := shardOf(e.hash)
	s := *t.shards[i].Load()
	s.remove(e)
	t.counts[i]--
	if len(s) > 1 && t.counts[i] < (len(s)-1)*loadMin {
		t.resize(i)
	}
}

func (t *table[K, V]) clear() {
	for i := range t.shards {
		t.shards[i].Store(nil)
		t.counts[i] = 0
	}
}

func (t *table[K, V]) resize(i uint64) {
	resized := make(shard[K, V], t.counts[i]/loadTarget+1)
	if old := t.shards[i].Load(); old != nil {
		old.each(func(e *entry[K, V]) bool {
			resized.insert(e)
			return true
		})
	}
	t.shards[i].Store(&resized)
}

// all yields once each key that is present throughout, with its current entry.
func (t *table[K, V]) all(yield func(*entry[K, V]) bool) {
	for i := range t.shards {
		s := t.shards[i].Load()
		more := s == nil || s.each(func(e *entry[K, V]) bool {
			if t.shards[i].Load() != s {
				e = t.find(e.hash, e.key)
			}
			return e == nil || yield(e)
		})
		if !more {
			return
		}
	}
}

func (s shard[K, V]) each(yield func(*entry[K, V]) bool) bool {
	for i := range s {
		for slot := range bucketSlots {
			if e := s[i].slots[slot].Load(); e != nil && !yield(e) {
				return false
			}
		}
	}
	return true
}

func (s shard[K, V]) next(i int) int {
	if i+1 == len(s) {
		return 0
	}
	return i + 1
}

func (s shard[K, V]) insert(e *entry[K, V]) {
	for i := reduce(e.hash, len(s)); ; i = s.next(i) {
		b := &s[i]
		meta := b.meta.Load()
		if free := ^meta & (lowBits << 7); free != 0 {
			slot := bits.TrailingZeros64(free) / 8
			b.slots[slot].Store(e)
			b.meta.Store(meta | tagOf(e.hash)<<(8*slot))
			return
		}
		if meta>>passedShift < passedMax {
			b.meta.Store(meta + 1<<passedShift)
		}
	}
}

func (s shard[K, V]) remove(e *entry[K, V]) {
	at, slot := s.locate(e)
	s[at].slots[slot].Store(nil)
	s[at].meta.And(^(uint64(0xff) << (8 * slot)))
	for i := reduce(e.hash, len(s)); i != at; i = s.next(i) {
		// A count that has saturated is no longer exact, and stays.
		if meta := s[i].meta.Load(); meta>>passedShift < passedMax {
			s[i].meta.Store(meta - 1<<passedShift)
		}
	}
}

// locate returns the bucket and slot of an entry that is present.
func (s shard[K, V]) locate(e *entry[K, V]) (i, slot int) {
	for i = reduce(e.hash, len(s)); ; i = s.next(i) {
		for slot := range bucketSlots {
			if s[i].slots[slot].Load() == e {
				return i, slot
			}
		}
	}
}
