package caches

import (
	"container/list"
	"sync"
)

// lru is the textbook baseline: a map and a list behind one lock.
type lru[K Key] struct {
	mu              sync.Mutex
	maxBytes, bytes int64
	index           map[K]*list.Element
	order           list.List // of lruEntry, most recent first
}

type lruEntry[K Key] struct {
	key  K
	size uint32
}

func newLRU[K Key](cfg Config) Cache[K] {
	return &lru[K]{maxBytes: cfg.MaxBytes, index: make(map[K]*list.Element)}
}

func (c *lru[K]) Get(key K) (uint32, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.index[key]
	if e == nil {
		return 0, false
	}
	c.order.MoveToFront(e)
	return e.Value.(lruEntry[K]).size, true
}

func (c *lru[K]) Set(key K, size uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.index[key]; e != nil {
		c.remove(e)
	}
	if int64(size) > c.maxBytes {
		return
	}
	c.index[key] = c.order.PushFront(lruEntry[K]{key, size})
	for c.bytes += int64(size); c.bytes > c.maxBytes; {
		c.remove(c.order.Back())
	}
}

func (c *lru[K]) remove(e *list.Element) {
	entry := c.order.Remove(e).(lruEntry[K])
	delete(c.index, entry.key)
	c.bytes -= int64(entry.size)
}

func (c *lru[K]) Settle() {}
func (c *lru[K]) Close()  {}
