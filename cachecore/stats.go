package cachecore

import (
	"sync/atomic"
	"unsafe"
)

// Stats are a cache's totals. Each is exact, but they are not read at one instant.
type Stats struct {
	// Hits and Misses count calls of Get and Load.
	Hits, Misses uint64
	// Evictions counts values removed with the cause Evicted.
	Evictions uint64
	// Rejections counts newcomers refused admission: at once, by a Set or
	// Admits that failed, or on leaving the window, which is also an eviction.
	Rejections uint64
	// Expirations counts values removed with the cause Expired.
	Expirations uint64
	// Entries and Bytes include expired entries that are not yet reclaimed.
	// Bytes does not include what is reserved.
	Entries         int
	Bytes, MaxBytes int64
}

// Stats returns the cache's totals. It takes no lock.
func (c *Cache[K, V]) Stats() Stats {
	s := Stats{
		Misses:      c.stats.misses(),
		Evictions:   c.stats.evictions.Load(),
		Rejections:  c.stats.rejections.Load(),
		Expirations: c.stats.expirations.Load(),
		Entries:     int(c.stats.entries.Load()),
		Bytes:       c.stats.bytes.Load(),
		MaxBytes:    c.opts.MaxBytes,
	}
	for i := range c.stats.stripes {
		s.Hits += c.stats.stripes[i].hits.Load()
	}
	return s
}

// Bytes is Stats().Bytes, without the cost of adding up the other figures.
func (c *Cache[K, V]) Bytes() int64 { return c.stats.bytes.Load() }

const (
	stripeBits = 5
	cacheLine  = 64
)

type counters struct {
	_       [cacheLine]byte
	stripes [1 << stripeBits]stripe

	evictions, rejections, expirations atomic.Uint64
	entries, bytes                     atomic.Int64
}

// A stripe is a share of the readers' counts on a cache line of its own.
type stripe struct {
	hits, misses atomic.Uint64
	_            [cacheLine - 16]byte
}

// stripe picks by the address of the caller's stack, which tells goroutines
// apart at no cost. Any pick would be correct.
func (c *counters) stripe() *stripe {
	var onStack byte
	page := uint64(uintptr(unsafe.Pointer(&onStack))) >> 11
	return &c.stripes[page*goldenRatio>>(64-stripeBits)]
}

func (c *counters) misses() (n uint64) {
	for i := range c.stripes {
		n += c.stripes[i].misses.Load()
	}
	return n
}

func (c *counters) publish(entries int, bytes int64) {
	if c.entries.Load() != int64(entries) {
		c.entries.Store(int64(entries))
	}
	if c.bytes.Load() != bytes {
		c.bytes.Store(bytes)
	}
}
