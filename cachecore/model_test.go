package cachecore

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A model is a plain map that learns of removals only through OnRemove.
type model struct {
	*testing.T
	cache    *Cache[int, *item]
	clock    fakeClock
	items    map[int]*item
	reserved int64
	want     Stats
	allowed  func(key int, cause Cause) bool // what the running call may remove
}

type item struct {
	size    int64
	expires time.Time
}

func (m *model) expired(it *item) bool {
	return !it.expires.IsZero() && !m.clock.now().Before(it.expires)
}

func (m *model) onRemove(key int, it *item, cause Cause) {
	if m.items[key] != it || m.expired(it) != (cause == Expired) || !m.allowed(key, cause) {
		m.Fatalf("unexpected removal of %d with cause %d", key, cause)
	}
	delete(m.items, key)
	m.want.Bytes -= it.size
	switch cause {
	case Evicted:
		m.want.Evictions++
	case Expired:
		m.want.Expirations++
	default:
	}
}

func (m *model) live(key int) *item {
	if it := m.items[key]; it != nil && !m.expired(it) {
		return it
	}
	return nil
}

func (m *model) get(key int) {
	peeked, _ := m.cache.Peek(key)
	got, ok := m.cache.Get(key)
	if want := m.live(key); got != want || peeked != want || ok != (want != nil) {
		m.Fatalf("key %d: Get = %v, %v and Peek = %v, want %v", key, got, ok, peeked, want)
	}
	if ok {
		m.want.Hits++
	} else {
		m.want.Misses++
	}
}

func (m *model) set(key int, size int64, ttl time.Duration) {
	it := &item{size: size}
	if ttl > 0 {
		it.expires = m.clock.now().Add(ttl)
	}
	capacity := m.want.MaxBytes - m.reserved
	hasRoom, resident := m.want.Bytes+size <= capacity, m.live(key) != nil
	m.allowed = func(k int, cause Cause) bool {
		return cause == Expired || cause == Replaced && k == key || cause == Evicted && k != key && !hasRoom
	}
	stored := m.cache.Set(key, it, size, ttl)
	if m.items[key] != nil {
		m.Fatalf("the old value of %d was not reported", key)
	}
	if !stored && (hasRoom || resident && size <= capacity) {
		m.Fatalf("Set(%d) of %d bytes failed", key, size)
	}
	if stored {
		m.items[key] = it
		m.want.Bytes += size
	}
}

func (m *model) step(r *rand.Rand, keys int) {
	key := r.IntN(1 + r.IntN(keys))
	m.allowed = func(int, Cause) bool { return false }
	switch op := r.IntN(1000); {
	case op < 450:
		m.get(key)
	case op < 850:
		size := r.Int64N(40)
		if r.IntN(30) == 0 {
			size = r.Int64N(m.want.MaxBytes*5/4 + 1)
		}
		m.set(key, size, time.Duration(r.IntN(300)-100)*time.Second)
	case op < 900:
		m.allowed = func(k int, cause Cause) bool { return k == key && (cause == Deleted || cause == Expired) }
		want := m.live(key) != nil
		equal(m.T, "Delete", m.cache.Delete(key), want)
		equal(m.T, "unreported value", m.items[key], nil)
	case op < 940:
		m.clock.advance(time.Duration(r.IntN(5)) * time.Second)
	case op < 980:
		m.reserved = r.Int64N(m.want.MaxBytes/8+1) * []int64{0, 0, 1, 1, 1, 1, 1, 10}[r.IntN(8)]
		full := m.want.Bytes+m.reserved > m.want.MaxBytes
		m.allowed = func(_ int, cause Cause) bool { return full && (cause == Evicted || cause == Expired) }
		m.cache.Reserve(m.reserved)
	case op < 999:
		m.allowed = func(_ int, cause Cause) bool { return cause == Expired }
		m.cache.Expire()
		if !maps.Equal(maps.Collect(m.cache.All()), m.items) || !maps.Equal(maps.Collect(m.cache.Hottest()), m.items) {
			m.Fatal("after Expire, iteration and model differ")
		}
		checkInvariants(m.T, m.cache)
	default:
		m.allowed = func(_ int, cause Cause) bool { return cause == Deleted || cause == Expired }
		m.cache.Clear()
		equal(m.T, "entries after Clear", len(m.items), 0)
	}
	got := m.cache.Stats()
	m.want.Entries, m.want.Rejections = len(m.items), got.Rejections
	equal(m.T, "Stats", got, m.want)
	if got.Entries > 0 && got.Bytes+m.reserved > got.MaxBytes {
		m.Fatalf("%d bytes and %d reserved exceed %d", got.Bytes, m.reserved, got.MaxBytes)
	}
}

func TestAgreesWithModel(t *testing.T) {
	for seed, maxBytes := range []int64{0, 1, 50, 200, 200, 1000, 1000, 5000, 20_000} {
		t.Run(fmt.Sprintf("seed=%d", seed), func(t *testing.T) {
			m := &model{T: t, items: map[int]*item{}, want: Stats{MaxBytes: maxBytes}}
			m.cache = New(Options[int, *item]{MaxBytes: maxBytes, Now: m.clock.now, OnRemove: m.onRemove})
			r := rand.New(rand.NewPCG(uint64(seed), 0))
			for range 8000 {
				m.step(r, int(maxBytes/5)+10)
			}
			checkInvariants(t, m.cache)
		})
	}
}

func TestConcurrentUseKeepsInvariants(t *testing.T) {
	const maxBytes, keys = 10_000, 2000
	var clock fakeClock
	var stored, removed atomic.Int64
	c := New(Options[int, int]{MaxBytes: maxBytes, Now: clock.now, OnRemove: func(_, value int, _ Cause) {
		if value >= 0 {
			removed.Add(1)
		}
	}})
	// Set stores the key itself, and Load its complement.
	check := func(key, value int) {
		if value != key && value != ^key {
			t.Errorf("key %d has the value %d", key, value)
		}
	}
	step := func(r *rand.Rand) {
		key := r.IntN(1 + r.IntN(keys))
		switch op := r.IntN(2000); {
		case op < 1000:
			if value, ok := c.Get(key); ok {
				check(key, value)
			}
		case op < 1700:
			if c.Set(key, key, r.Int64N(40), time.Duration(r.IntN(50))*time.Second) {
				stored.Add(1)
			}
			if bytes := c.Stats().Bytes; bytes > maxBytes {
				t.Errorf("%d bytes exceed the budget", bytes)
			}
		case op < 1800:
			c.Delete(key)
		case op < 1900:
			value, _ := c.Load(t.Context(), key, func(context.Context) (int, int64, time.Duration, error) { return ^key, 20, 0, nil })
			check(key, value)
		case op < 1980:
			c.Reserve(r.Int64N(maxBytes / 10))
		case op < 1997:
			clock.advance(time.Second)
			c.Expire()
		case op < 1999:
			for key, value := range c.Hottest() {
				check(key, value)
			}
		default:
			c.Clear()
		}
	}
	var wg sync.WaitGroup
	for seed := range uint64(8) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, 0))
			for range 6000 {
				step(r)
			}
		})
	}
	wg.Wait()
	checkInvariants(t, c)
	c.Clear()
	equal(t, "values reported", removed.Load(), stored.Load())
}
