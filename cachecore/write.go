package cachecore

import "time"

const (
	setBatch    = 8    // due entries that a Set reclaims beyond those whose room it needs
	expireBatch = 1024 // due entries that Expire reclaims in one hold of the lock
)

func (c *Cache[K, V]) newEntry(key K, value V, size int64, ttl time.Duration) *entry[K, V] {
	return &entry[K, V]{key: key, value: value, hash: c.hash(key), size: max(size, 0), deadline: c.deadline(ttl)}
}

// store makes e resident if it may be. Like the steps below, it needs c.mu.
func (c *Cache[K, V]) store(e *entry[K, V]) bool {
	eligible := e.size <= c.policy.capacity && e.deadline != passed
	if len(c.timers) > 0 {
		need := e.size
		if !eligible {
			need = 0
		}
		c.reclaim(c.now(), setBatch, need)
	}
	old := c.table.find(e.hash, e.key)
	switch {
	case eligible && old != nil:
		c.policy.replace(old, e)
		c.table.replace(old, e)
		c.retire(old, c.causeFor(old, Replaced))
	case eligible && c.policy.add(e, c.stats.misses):
		c.table.insert(e)
	default:
		if old != nil {
			c.remove(old, Replaced)
		}
		c.stats.rejections.Add(1)
		return false
	}
	c.timers.add(e)
	return true
}

// reclaim removes entries due at now: batch of them, and more until need bytes
// are free. It reports whether any remain.
func (c *Cache[K, V]) reclaim(now time.Duration, batch int, need int64) (more bool) {
	for e := c.timers.due(now); e != nil; e = c.timers.due(now) {
		if batch <= 0 && c.policy.room() >= need {
			return true
		}
		c.remove(e, Expired)
		batch--
	}
	return false
}

// remove takes out a resident entry and returns the cause it will be reported with.
func (c *Cache[K, V]) remove(e *entry[K, V], cause Cause) Cause {
	cause = c.causeFor(e, cause)
	c.policy.remove(e)
	c.table.remove(e)
	c.retire(e, cause)
	return cause
}

// evict takes out an entry that the policy has let go of.
func (c *Cache[K, V]) evict(e *entry[K, V], refused bool) {
	c.stats.evictions.Add(1)
	if refused {
		c.stats.rejections.Add(1)
	}
	c.table.remove(e)
	c.retire(e, Evicted)
}

func (c *Cache[K, V]) causeFor(e *entry[K, V], cause Cause) Cause {
	if cause == Expired || !c.live(e) {
		return Expired
	}
	return cause
}

// retire queues the report of an entry that has left the policy and the table.
func (c *Cache[K, V]) retire(e *entry[K, V], cause Cause) {
	c.timers.remove(e)
	if cause == Expired {
		c.stats.expirations.Add(1)
	}
	if c.opts.OnRemove != nil {
		e.cause = cause
		c.removed.push(e)
	}
}

// unlock ends a write: it publishes the totals, releases c.mu and reports removals.
func (c *Cache[K, V]) unlock() {
	c.stats.publish(c.policy.entries(), c.policy.bytes())
	removed := c.removed
	c.removed = queue[K, V]{}
	c.mu.Unlock()
	c.report(removed)
}

// report empties a queue of removed entries into OnRemove. It needs c.mu released.
func (c *Cache[K, V]) report(removed queue[K, V]) {
	if c.opts.OnRemove == nil {
		return
	}
	for e := removed.oldest; e != nil; e = removed.oldest {
		removed.remove(e)
		c.opts.OnRemove(e.key, e.value, e.cause)
	}
}
