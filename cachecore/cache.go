// Package cachecore is a concurrent cache with a budget in bytes, per-entry
// expiry and singleflight loading.
//
// The policy is W-TinyLFU with an adaptive window and an admission rule that
// weighs frequency per byte. Reads take no lock and allocate nothing. Writes
// share one lock and one budget, which holds whenever a call returns. The
// cache has no background goroutine.
package cachecore

import (
	"hash/maphash"
	"math"
	"sync"
	"time"
)

// EntryOverhead is the heap that the cache spends on an entry with a string
// key, a pointer value and a TTL, not counting what the two point to. It is an
// average, as tables grow in steps. Callers add it to the size they pass to Set.
const EntryOverhead = 128

// Cause says why a value left the cache.
type Cause uint8

const (
	// Evicted values made room, or were refused admission after Set had accepted them.
	Evicted Cause = iota + 1
	// Expired values outlived their TTL, whichever call came upon them.
	Expired
	// Deleted values were removed by Delete or Clear.
	Deleted
	// Replaced values gave way to a Set on their key, even one that failed.
	Replaced
)

// Options configure a Cache. All but MaxBytes have working zero values.
type Options[K comparable, V any] struct {
	// MaxBytes bounds the sizes of all entries plus the bytes reserved.
	MaxBytes int64
	// Now is the clock; nil means the system's monotonic clock. It must be safe
	// for concurrent use and must not call the cache.
	Now func() time.Time
	// OnRemove is called once for every stored value that leaves the cache. It
	// runs on the goroutine whose write removed the value, before that write
	// returns and outside the cache's lock, so it may call the cache. Calls from
	// different writers are not ordered.
	OnRemove func(key K, value V, cause Cause)
	// ErrorTTL is how long Load remembers an error. Zero remembers none.
	ErrorTTL time.Duration
	// StrictTTL makes a ttl of zero or less, given to Set or returned by a loader,
	// mean that the value has expired already. Without it such a ttl means no
	// expiry, so set it if a ttl is computed, as by time.Until. Either way, a ttl
	// of math.MaxInt64 never ends.
	StrictTTL bool
}

// Cache maps keys to values within a budget. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	opts    Options[K, V]
	seed    maphash.Seed
	started time.Time
	table   table[K, V]
	sketch  sketch
	stats   counters
	flights Group[K, *load[V]]

	// mu guards the fields below, and makes its holder the only writer of table.
	mu      sync.Mutex
	policy  policy[K, V]
	timers  timers[K, V]
	loads   loads[K, V]
	removed queue[K, V] // entries that unlock has yet to report
}

// New returns an empty cache. It panics if opts.MaxBytes is negative.
func New[K comparable, V any](opts Options[K, V]) *Cache[K, V] {
	if opts.MaxBytes < 0 {
		panic("cachecore: MaxBytes is negative")
	}
	c := &Cache[K, V]{opts: opts, seed: maphash.MakeSeed(), started: time.Now()}
	if opts.Now != nil {
		c.started = opts.Now()
	}
	c.policy.init(opts.MaxBytes, &c.sketch, c.evict)
	return c
}

// Get returns the unexpired value under key. Hit or miss, it counts toward the
// key's frequency. It does not retain key, and reads the clock only if it finds
// an entry with a TTL.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	hash := c.hash(key)
	if e := c.table.find(hash, key); e != nil && c.live(e) {
		e.touch()
		c.stats.stripe().hits.Add(1)
		return e.value, true
	}
	c.sketch.increment(hash)
	c.stats.stripe().misses.Add(1)
	return value, false
}

// Touch counts a request for key as Get does, for a caller that has the value already and knows
// that it has not expired. It does not read the clock.
func (c *Cache[K, V]) Touch(key K) {
	hash := c.hash(key)
	if e := c.table.find(hash, key); e != nil {
		e.touch()
		c.stats.stripe().hits.Add(1)
		return
	}
	c.sketch.increment(hash)
	c.stats.stripe().misses.Add(1)
}

// Peek is Get with no effect on the policy or the statistics.
func (c *Cache[K, V]) Peek(key K) (value V, ok bool) {
	if e := c.table.find(c.hash(key), key); e != nil && c.live(e) {
		return e.value, true
	}
	return value, false
}

// Set stores value under key and reports whether it is now resident. size is
// the entry's whole charge; a negative one counts as zero. A ttl of zero or
// less means no expiry, unless Options.StrictTTL is set. A resident key keeps
// its place and its history.
//
// Set fails only if value has expired already, if size exceeds the unreserved
// budget, or if a new key needs room, is larger than the window and is worth
// less than what it would evict. Then OnRemove is not called for value, and any
// old value is gone.
func (c *Cache[K, V]) Set(key K, value V, size int64, ttl time.Duration) bool {
	e := c.newEntry(key, value, size, ttl)
	c.mu.Lock()
	defer c.unlock()
	c.loads.invalidate(key)
	return c.store(e)
}

// Admits reports whether a value of the given size under key is worth the room
// that it needs, and evicts no live entry. A caller that must Reserve the room
// while it makes the value can ask first, so that nothing is evicted for a value
// that Set would refuse. A resident key is admitted if it fits the budget.
func (c *Cache[K, V]) Admits(key K, size int64) bool {
	e := entry[K, V]{hash: c.hash(key), size: size}
	c.mu.Lock()
	defer c.unlock()
	if size <= c.policy.capacity {
		c.reclaim(c.now(), 0, size)
		if c.table.find(e.hash, key) != nil || c.policy.admits(&e, c.stats.misses) {
			return true
		}
	}
	c.stats.rejections.Add(1)
	return false
}

// Delete removes key and reports whether it held an unexpired value.
func (c *Cache[K, V]) Delete(key K) bool {
	hash := c.hash(key)
	c.mu.Lock()
	defer c.unlock()
	c.loads.invalidate(key)
	e := c.table.find(hash, key)
	return e != nil && c.remove(e, Deleted) == Deleted
}

// Clear removes every entry and every remembered error. It holds up other
// writers only for a moment, however large the cache.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	c.loads.invalidateAll()
	c.table.clear()
	c.timers = nil
	cleared := c.policy.clear()
	c.unlock()
	for _, q := range cleared {
		for e := q.oldest; e != nil; e = e.newer {
			e.cause = c.causeFor(e, Deleted)
			if e.cause == Expired {
				c.stats.expirations.Add(1)
			}
		}
		c.report(q)
	}
}

// Expire reclaims the entries that are due. Other writers proceed meanwhile.
func (c *Cache[K, V]) Expire() {
	now := c.now()
	for more := true; more; {
		c.mu.Lock()
		more = c.reclaim(now, expireBatch, 0)
		c.unlock()
	}
}

// Reserve sets the total of bytes that the caller holds outside the cache
// against the same budget. It evicts until the entries fit beside them or none
// is left.
func (c *Cache[K, V]) Reserve(n int64) {
	c.mu.Lock()
	defer c.unlock()
	c.policy.setCapacity(c.opts.MaxBytes - max(n, 0))
	if c.policy.room() < 0 {
		c.reclaim(c.now(), 0, 0)
		c.policy.makeRoom(0, nil)
	}
}

func (c *Cache[K, V]) hash(key K) uint64 { return maphash.Comparable(c.seed, key) }

// now is the time since the cache was made, the scale of all deadlines.
func (c *Cache[K, V]) now() time.Duration {
	if c.opts.Now != nil {
		return c.opts.Now().Sub(c.started)
	}
	return time.Since(c.started)
}

func (c *Cache[K, V]) live(e *entry[K, V]) bool {
	return e.deadline == never || c.now() < e.deadline
}

// deadline returns the moment at which a ttl that starts now ends. That is one of the
// constants never and passed if the ttl has no end or has ended already.
func (c *Cache[K, V]) deadline(ttl time.Duration) time.Duration {
	if ttl <= 0 {
		if c.opts.StrictTTL {
			return passed
		}
		return never
	}
	now := c.now()
	if now > math.MaxInt64-ttl {
		return never
	}
	return now + ttl
}
