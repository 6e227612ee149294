package cachecore

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var errLoad = errors.New("load failed")

// A source is a loader that counts its calls and answers each when gate opens.
type source struct {
	gate  chan struct{}
	value int
	err   error
	calls int
}

func (s *source) load(ctx context.Context) (int, int64, time.Duration, error) {
	s.calls++
	if s.gate != nil {
		<-s.gate
	}
	return s.value, 1, 0, errors.Join(s.err, ctx.Err())
}

func wantLoad(ctx context.Context, t *testing.T, c *Cache[int, int], s *source, want int, wantErr error) {
	t.Helper()
	if got, err := c.Load(ctx, 1, s.load); got != want || !errors.Is(err, wantErr) {
		t.Errorf("Load = %d, %v, want %d, %v", got, err, want, wantErr)
	}
}

func TestLoadCollapsesAndOutlivesItsFirstCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := newInts(100), &source{gate: make(chan struct{}), value: 7}
		first, leave := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() { wantLoad(first, t, c, s, 0, context.Canceled) })
		synctest.Wait()
		for range 100 {
			wg.Go(func() { wantLoad(t.Context(), t, c, s, 7, nil) })
		}
		leave()
		synctest.Wait()
		close(s.gate)
		wg.Wait()
		wantLoad(t.Context(), t, c, s, 7, nil)
		equal(t, "calls", s.calls, 1)
	})
}

func TestWriteDuringLoadWins(t *testing.T) {
	for name, write := range map[string]func(*Cache[int, int]){
		"Delete": func(c *Cache[int, int]) { c.Delete(1) },
		"Clear":  (*Cache[int, int]).Clear,
		"Set":    func(c *Cache[int, int]) { c.Set(1, 2, 1, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, old := newInts(100), &source{gate: make(chan struct{}), value: 1}
				var wg sync.WaitGroup
				wg.Go(func() { wantLoad(t.Context(), t, c, old, 1, nil) })
				synctest.Wait()
				write(c)
				wantLoad(t.Context(), t, c, &source{value: 2}, 2, nil)
				close(old.gate)
				wg.Wait()
				value, _ := c.Peek(1)
				equal(t, "value", value, 2)
			})
		})
	}
}

func TestLoadRemembersErrors(t *testing.T) {
	var clock fakeClock
	c := New(Options[int, int]{MaxBytes: 100, Now: clock.now, ErrorTTL: time.Second})
	s := &source{err: errLoad}
	for i, forget := range []func(){func() {}, func() { clock.advance(time.Second) }, func() { c.Delete(1) }, c.Clear} {
		forget()
		wantLoad(t.Context(), t, c, s, 0, errLoad)
		wantLoad(t.Context(), t, c, s, 0, errLoad)
		equal(t, "calls", s.calls, i+1)
	}
	for key := range 2 * maxFailures {
		_, err := c.Load(t.Context(), key, s.load)
		equal(t, "failed", errors.Is(err, errLoad), true)
	}
	equal(t, "errors remembered", len(c.loads.failures), maxFailures)
}

func TestLoadRetriesAfterPanicOrUnrememberedError(t *testing.T) {
	c := newInts(100)
	_, err := c.Load(t.Context(), 1, func(context.Context) (int, int64, time.Duration, error) { panic("boom") })
	if p, ok := errors.AsType[*PanicError](err); !ok || p.Value != "boom" {
		t.Fatalf("Load returned %v", err)
	}
	equal(t, "loads running", len(c.loads.running), 0)
	wantLoad(t.Context(), t, c, &source{err: errLoad}, 0, errLoad)
	wantLoad(t.Context(), t, c, &source{value: 7}, 7, nil)
}
