package cachecore

import (
	"math"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"
	"unsafe"
)

func TestReadsDoNotAllocate(t *testing.T) {
	c := New(Options[string, int]{MaxBytes: 100})
	c.Set("hit", 1, 1, time.Hour)
	hit, miss := []byte("hit"), []byte("miss")
	equal(t, "allocations", testing.AllocsPerRun(100, func() {
		c.Get(string(hit))
		c.Get(string(miss))
		c.Peek(string(hit))
	}), 0)
}

func TestReadsNeedNoLock(t *testing.T) {
	c := newInts(100)
	c.Set(1, 1, 1, 0)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Get(1)
	c.Get(2)
	c.Peek(1)
	for range c.Hottest() {
		equal(t, "Stats", c.Stats(), Stats{Hits: 1, Misses: 1, Entries: 1, Bytes: 1, MaxBytes: 100})
	}
}

func TestExpiry(t *testing.T) {
	var clock fakeClock
	c := New(Options[int, int]{MaxBytes: 1 << 20, Now: clock.now})
	clock.advance(time.Hour)
	for key := range 3 * expireBatch {
		c.Set(key, key, 1, time.Minute)
	}
	c.Set(-1, 0, 1, math.MaxInt64)

	clock.advance(time.Minute - 1)
	_, ok := c.Get(0)
	equal(t, "hit just before the deadline", ok, true)
	clock.advance(1)
	_, ok = c.Get(0)
	equal(t, "hit at the deadline", ok, false)

	c.Set(-2, 0, 1, 0)
	equal(t, "reclaimed by one Set", c.Stats().Expirations, setBatch)
	c.Expire()
	equal(t, "entries left", c.Stats().Entries, 2)
}

func TestOnRemoveMayCallTheCache(t *testing.T) {
	var c *Cache[int, int]
	c = New(Options[int, int]{MaxBytes: 100, OnRemove: func(key, _ int, _ Cause) { c.Delete(key + 1) }})
	requestRange(c, 0, 10, 1)
	c.Delete(0)
	equal(t, "entries", c.Stats().Entries, 0)
}

func TestAllSurvivesResizes(t *testing.T) {
	const stable, extra = 500, 5000
	c := newInts(1 << 30)
	requestRange(c, 0, stable, 1)
	seen := map[int]int{}
	for key, value := range c.All() {
		if key >= stable {
			continue
		}
		current, _ := c.Peek(key)
		equal(t, "value", value, current)
		seen[key]++
		c.Set((key+1)%stable, -key, 2, 0)
		switch len(seen) % 100 {
		case 1:
			requestRange(c, stable, stable+extra, 1)
		case 50:
			for key := range extra {
				c.Delete(stable + key)
			}
		}
	}
	for key := range stable {
		equal(t, "visits", seen[key], 1)
	}
}

func TestResidentKeysAreAlwaysFound(t *testing.T) {
	const stable, extra = 200, 4000
	c := newInts(1 << 30)
	requestRange(c, 0, stable, 1)
	done := make(chan struct{})
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		defer close(done)
		for i := range 4 * extra {
			c.Set(i%stable, i, 1, 0)
			if key := stable + i%extra; !c.Delete(key) {
				c.Set(key, key, 1, 0)
			}
		}
	})
	for {
		equal(t, "hits", requestRange(c, 0, stable, 1), stable)
		select {
		case <-done:
			return
		default:
		}
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestHeapFollowsEntries(t *testing.T) {
	if unsafe.Sizeof(uintptr(0)) != 8 {
		t.Skip("EntryOverhead is for 64-bit platforms")
	}
	keys := make([]string, 24_000)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	value, base := new(int), liveHeap()
	c := New(Options[string, *int]{MaxBytes: 2560 << 20})
	if used := liveHeap() - base; used > 16<<10 {
		t.Errorf("an empty cache takes %d bytes", used)
	}
	for i, key := range keys {
		c.Set(key, value, 1, time.Hour)
		if n := int64(i + 1); n%6000 == 0 {
			each := (liveHeap() - base) / n
			t.Logf("%d entries: %d bytes each", n, each)
			if each > EntryOverhead*110/100 || each < EntryOverhead*90/100 {
				t.Errorf("EntryOverhead is %d", EntryOverhead)
			}
		}
	}
	for _, key := range keys {
		c.Delete(key)
	}
	if used := liveHeap() - base; used > 32<<10 {
		t.Errorf("an emptied cache takes %d bytes", used)
	}
	runtime.KeepAlive(c)
	runtime.KeepAlive(keys)
}

func TestTouchCountsAsGetDoesWithoutTheClock(t *testing.T) {
	reads := 0
	c := New(Options[int, int]{MaxBytes: 100, Now: func() time.Time { reads++; return time.Unix(1000, 0) }})
	c.Set(1, 1, 1, time.Minute)
	before := reads
	c.Touch(1)
	c.Touch(2)
	if reads != before {
		t.Errorf("the clock was read %d times", reads-before)
	}
	if s := c.Stats(); s.Hits != 1 || s.Misses != 1 {
		t.Errorf("%d hits and %d misses; want one of each", s.Hits, s.Misses)
	}
}
