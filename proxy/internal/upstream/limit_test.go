package upstream

import (
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// slowBody takes its time over each read, and never ends.
type slowBody struct {
	message.Body
	pause time.Duration
}

func (b slowBody) Read(p []byte) (int, error) {
	time.Sleep(b.pause)
	return len(p), nil
}

func (l *Limit) held() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.running
}

func TestSlotIsHeldForASlowUpstreamAndNotForASlowReader(t *testing.T) {
	for name, tc := range map[string]struct {
		upstream, reader time.Duration
		held             int
	}{
		"slow upstream":    {time.Hour, 0, 1},
		"stalled reader":   {0, time.Hour, 0},
		"trickling reader": {0, readerGrace / 5, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := NewLimit(1, 0, time.Second)
				if err := l.acquire(t.Context(), &message.Request{}); err != nil {
					t.Fatal(err)
				}
				res := &message.Response{Body: slowBody{message.Bytes(nil, nil), tc.upstream}}
				l.releaseAfter(res)
				for range 10 {
					_, _ = io.CopyN(io.Discard, res.Body, 1)
					time.Sleep(tc.reader)
				}
				if l.held() != tc.held {
					t.Errorf("%d slots are held; want %d", l.held(), tc.held)
				}
				res.Close()
				if l.held() != 0 {
					t.Error("a closed response holds a slot")
				}
			})
		})
	}
}

func TestAResizedLimitStillCountsWhatRunsAndWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewLimit(2, 10, time.Hour)
		var admitted atomic.Int32
		for range 8 {
			go func() {
				if l.acquire(t.Context(), &message.Request{}) == nil {
					admitted.Add(1)
				}
			}()
		}
		expect := func(step string, want int32) {
			t.Helper()
			synctest.Wait()
			if got := admitted.Load(); got != want || l.Waiting() != int64(8-want) {
				t.Errorf("%s: %d admitted and %d waiting; want %d admitted", step, got, l.Waiting(), want)
			}
		}
		expect("at first", 2)
		l.resize(2, 11)
		expect("a longer queue", 2)
		l.resize(3, 11)
		expect("a higher cap", 3)
		l.resize(1, 11)
		l.release()
		l.release()
		expect("a lower cap", 3)
		l.release()
		expect("a free slot", 4)
		l.resize(0, 11)
		expect("no cap", 8)
	})
}
