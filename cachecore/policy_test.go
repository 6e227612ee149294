package cachecore

import (
	"math/rand/v2"
	"testing"
)

// warm returns a cache that is full of 1,000 entries of 100 bytes, each asked
// for the given number of times.
func warm(times int) *Cache[int, int] {
	c := newInts(100_000)
	for range times {
		requestRange(c, 0, 1000, 100)
	}
	return c
}

func TestPopularObjectLargerThanWindowGetsIn(t *testing.T) {
	for _, size := range []int64{20_000, 60_000, 100_000} {
		for _, times := range []int{1, 8} {
			c := warm(times)
			request(c, -1, size)
			equal(t, "entries after one request for a large object", c.Stats().Entries, 1000)
			for range maxCount {
				request(c, -1, size)
			}
			equal(t, "hit on the popular object", request(c, -1, size), true)
			checkInvariants(t, c)
		}
	}
}

func TestScanLeavesPopularEntries(t *testing.T) {
	for name, jitter := range map[string]int64{"steady": 1, "with a changing reserve": 3000} {
		t.Run(name, func(t *testing.T) {
			c, r := warm(5), rand.New(rand.NewPCG(1, 0))
			for key := 1000; key < 6000; key++ {
				c.Reserve(r.Int64N(jitter))
				request(c, key, 100)
			}
			kept := 0
			for key := range c.All() {
				if key < 1000 {
					kept++
				}
			}
			if kept < 800 {
				t.Errorf("%d of 1000 popular entries outlived the scan", kept)
			}
		})
	}
}

func TestOldPopularityFades(t *testing.T) {
	c := warm(maxCount)
	for range 40 {
		requestRange(c, 1000, 1900, 100)
	}
	if hits := requestRange(c, 1000, 1900, 100); hits < 850 {
		t.Errorf("%d of 900 newly popular keys hit", hits)
	}
}

func TestSmallEntriesWinAtEqualFrequency(t *testing.T) {
	c := newInts(20_000)
	var small, large int
	for range 10 {
		large, small = requestRange(c, 0, 100, 1000), requestRange(c, 100, 200, 100)
	}
	if small < 90 {
		t.Errorf("%d small and %d large entries hit", small, large)
	}
}

func TestWindowAdapts(t *testing.T) {
	c, r := newInts(1000), rand.New(rand.NewPCG(1, 0))
	for key := range 20_000 {
		request(c, key, 1)
		request(c, key-r.IntN(700), 1)
	}
	if c.policy.share < 0.5 {
		t.Errorf("the window's share is %.2f where only recency counts", c.policy.share)
	}
	for range 60_000 {
		request(c, -r.IntN(1+r.IntN(1+r.IntN(10_000))), 1)
	}
	if c.policy.share > 0.3 {
		t.Errorf("the window's share is %.2f where only frequency counts", c.policy.share)
	}
}

func TestHistoryOutlivesAnEntry(t *testing.T) {
	for name, lose := range map[string]func(*Cache[int, int]){
		"replaced": func(*Cache[int, int]) {},
		"deleted":  func(c *Cache[int, int]) { c.Delete(7) },
		"squeezed": func(c *Cache[int, int]) { c.Reserve(100_000); c.Reserve(0); requestRange(c, 100, 200, 100) },
	} {
		t.Run(name, func(t *testing.T) {
			c := warm(1)
			for range 10 {
				c.Get(7)
			}
			lose(c)
			c.Set(7, 7, 150, 0)
			for key := range c.Hottest() {
				equal(t, "hottest key", key, 7)
				break
			}
			equal(t, "the window's share", c.policy.share > initialWindow/2, true)
		})
	}
}

func TestAdmitsJudgesWithoutEvicting(t *testing.T) {
	const large = 12_000 // it fits the window, but reserving as much would shrink the main space
	c := warm(3)
	equal(t, "a small newcomer", c.Admits(-1, 3000), true)
	equal(t, "a large one-off", c.Admits(-1, large), false)
	equal(t, "a resident that grows", c.Admits(0, large), true)
	equal(t, "a resident that outgrows the budget", c.Admits(0, 100_001), false)
	for range maxCount {
		c.Get(-1)
	}
	equal(t, "a large popular one", c.Admits(-1, large), true)
	equal(t, "entries", c.Stats().Entries, 1000)
	equal(t, "rejections", c.Stats().Rejections, 2)
	checkInvariants(t, c)
	equal(t, "a large one-off where there is room", newInts(100_000).Admits(-1, 90_000), true)
}

func TestOldPopularityFadesWhenOnlyAdmitsIsAsked(t *testing.T) {
	const size = 25_000
	c := newInts(4 * size)
	for range 2 * maxCount {
		requestRange(c, 0, 4, size)
	}
	for range 1000 {
		c.Get(-1)
		if c.Admits(-1, size) {
			return
		}
	}
	t.Error("entries that nobody asks for keep out one that is asked for all the time")
}
