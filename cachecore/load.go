package cachecore

import (
	"context"
	"sync/atomic"
	"time"
)

// maxFailures bounds the number of errors that Load remembers.
const maxFailures = 1024

// Load returns the value under key, calling loader on a miss and storing its
// result as Set would. Concurrent callers share one call, and get its value even
// if that is not stored, as when it has expired already: see Options.StrictTTL.
//
// loader runs in a goroutine of its own, with the values of the first caller's
// context but not its cancellation, so it must bound its own time. A caller
// whose ctx ends gets ctx's error, and the load goes on. An error from loader is
// remembered for ErrorTTL, for up to 1,024 keys. A panic reaches those waiting
// as a *PanicError and is not remembered.
//
// A Set, Delete or Clear during a load wins: those already waiting get the
// loaded value, but it is not stored and no later caller receives it. The same
// calls forget a remembered error.
func (c *Cache[K, V]) Load(ctx context.Context, key K, loader func(context.Context) (value V, size int64, ttl time.Duration, err error)) (V, error) {
	value, ok := c.Get(key)
	if ok {
		return value, nil
	}
	if err := ctx.Err(); err != nil {
		return value, err
	}
	flight, _ := c.flights.Join(key,
		func(l *load[V]) bool { return !l.closed.Load() },
		func() *load[V] { return new(load[V]) },
		func(l *load[V]) error { return c.runLoad(context.WithoutCancel(ctx), key, l, loader) })
	if err := flight.Wait(ctx); err != nil {
		return value, err
	}
	return flight.State().value, nil
}

// A load is the state of one flight of Load.
type load[V any] struct {
	value  V
	closed atomic.Bool // no caller may join it any more, nor may it store a result
}

func (c *Cache[K, V]) runLoad(ctx context.Context, key K, l *load[V], loader func(context.Context) (V, int64, time.Duration, error)) error {
	if needed, err := c.beginLoad(key, l); !needed {
		return err
	}
	var (
		loaded *entry[K, V]
		failed error
	)
	defer func() { c.endLoad(key, l, loaded, failed) }()
	value, size, ttl, failed := loader(ctx)
	if failed == nil {
		l.value = value
		loaded = c.newEntry(key, value, size, ttl)
	}
	return failed
}

// beginLoad registers l, unless an earlier load has left a value or an error.
func (c *Cache[K, V]) beginLoad(key K, l *load[V]) (needed bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	value, found := c.Peek(key)
	l.value = value
	if !found {
		err = c.loads.failure(key, c.now())
		if err == nil {
			c.loads.register(key, l)
			return true, nil
		}
	}
	l.closed.Store(true)
	return false, err
}

// endLoad keeps the outcome of l, if it has one and no write has overtaken it.
func (c *Cache[K, V]) endLoad(key K, l *load[V], loaded *entry[K, V], failed error) {
	c.mu.Lock()
	defer c.unlock()
	if l.closed.Load() {
		return
	}
	c.loads.invalidate(key)
	if loaded != nil {
		c.store(loaded)
	} else if failed != nil && c.opts.ErrorTTL > 0 {
		c.loads.remember(key, failure{failed, c.deadline(c.opts.ErrorTTL)})
	}
}

// loads is what a write to a key must cancel: its running load and its error.
type loads[K comparable, V any] struct {
	running  map[K]*load[V]
	failures map[K]failure
}

type failure struct {
	err      error
	deadline time.Duration
}

func (ls *loads[K, V]) register(key K, l *load[V]) {
	if ls.running == nil {
		ls.running = make(map[K]*load[V])
	}
	ls.running[key] = l
	delete(ls.failures, key)
}

func (ls *loads[K, V]) failure(key K, now time.Duration) error {
	if f := ls.failures[key]; now < f.deadline {
		return f.err
	}
	return nil
}

// remember adds f. At the limit it forgets the oldest of a few arbitrary others.
func (ls *loads[K, V]) remember(key K, f failure) {
	if ls.failures == nil {
		ls.failures = make(map[K]failure)
	}
	if len(ls.failures) >= maxFailures {
		var oldest K
		deadline, seen := never, 0
		for k, other := range ls.failures {
			if other.deadline <= deadline {
				oldest, deadline = k, other.deadline
			}
			seen++
			if seen == 8 {
				break
			}
		}
		delete(ls.failures, oldest)
	}
	ls.failures[key] = f
}

func (ls *loads[K, V]) invalidate(key K) {
	if l := ls.running[key]; l != nil {
		l.closed.Store(true)
		delete(ls.running, key)
	}
	delete(ls.failures, key)
}

func (ls *loads[K, V]) invalidateAll() {
	for _, l := range ls.running {
		l.closed.Store(true)
	}
	*ls = loads[K, V]{}
}
