package upstream

import (
	"io"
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
				if len(l.slots) != tc.held {
					t.Errorf("%d slots are held; want %d", len(l.slots), tc.held)
				}
				if res.Close(); len(l.slots) != 0 {
					t.Error("a closed response holds a slot")
				}
			})
		})
	}
}
