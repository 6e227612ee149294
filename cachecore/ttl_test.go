package cachecore

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"
)

func TestMeaningOfATTL(t *testing.T) {
	const century = 100 * 365 * 24 * time.Hour
	writes := map[string]func(*testing.T, *Cache[int, int], time.Duration){
		"Set": func(_ *testing.T, c *Cache[int, int], ttl time.Duration) { c.Set(1, 7, 1, ttl) },
		"Load": func(t *testing.T, c *Cache[int, int], ttl time.Duration) {
			value, err := c.Load(t.Context(), 1, func(context.Context) (int, int64, time.Duration, error) { return 7, 1, ttl, nil })
			equal(t, "error", err, nil)
			equal(t, "value", value, 7)
		},
	}
	for _, tc := range []struct {
		strict           bool
		ttl              time.Duration
		stored, outlives bool
	}{
		{false, math.MinInt64, true, true},
		{false, -1, true, true},
		{false, 0, true, true},
		{false, 1, true, false},
		{false, math.MaxInt64, true, true},
		{true, math.MinInt64, false, false},
		{true, -1, false, false},
		{true, 0, false, false},
		{true, 1, true, false},
		{true, math.MaxInt64, true, true},
	} {
		for name, write := range writes {
			t.Run(fmt.Sprint(name, " ", tc.strict, tc.ttl), func(t *testing.T) {
				var clock fakeClock
				c := New(Options[int, int]{MaxBytes: 100, Now: clock.now, StrictTTL: tc.strict})
				write(t, c, tc.ttl)
				_, held := c.Peek(1)
				equal(t, "stored", held, tc.stored)
				clock.advance(century)
				_, held = c.Peek(1)
				equal(t, "held a century later", held, tc.outlives)
				checkInvariants(t, c)
			})
		}
	}
}

func TestExpiredValueRemovesTheOldOneAndEvictsNothing(t *testing.T) {
	var removed []string
	c := New(Options[int, int]{MaxBytes: 100, StrictTTL: true, OnRemove: func(key, value int, cause Cause) {
		removed = append(removed, fmt.Sprint(key, value, cause == Replaced))
	}})
	c.Set(1, 10, 50, time.Hour)
	c.Set(2, 20, 50, time.Hour)
	equal(t, "stored under a new key", c.Set(3, 30, 1, -time.Second), false)
	equal(t, "stored under a resident key", c.Set(1, 11, 100, -time.Second), false)
	equal(t, "removed", fmt.Sprint(removed), "[1 10 true]")
	equal(t, "entries", c.Stats().Entries, 1)
	checkInvariants(t, c)
}
