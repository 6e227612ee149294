package upstream

import (
	"bytes"
	"io"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestReplayKeepsABodyOnlyWithinItsLimits(t *testing.T) {
	for name, tc := range map[string]struct {
		size    int
		others  int64
		rewinds bool
	}{
		"at the limit":       {maxReplay, 0, true},
		"over it":            {2 * maxReplay, 0, false},
		"small among others": {assuredReplay, maxAllReplays, true},
		"large among others": {assuredReplay + 1, maxAllReplays, false},
	} {
		t.Run(name, func(t *testing.T) {
			var total atomic.Int64
			total.Store(tc.others)
			content := bytes.Repeat([]byte("0123456"), tc.size)[:tc.size]
			r := newReplay(message.Bytes(content, nil), &total)
			expectWhole := func(attempt io.Reader) {
				t.Helper()
				if got, err := io.ReadAll(attempt); err != nil || !bytes.Equal(got, content) {
					t.Errorf("read %d bytes, %v; want the %d that were sent", len(got), err, tc.size)
				}
			}
			expectWhole(&http2Upload{body: r})
			if got := r.rewind(); got != tc.rewinds {
				t.Fatalf("rewind() = %t", got)
			}
			if tc.rewinds {
				expectWhole(r)
			}
			if total.Load() != tc.others || r.kept != nil {
				t.Errorf("%d bytes are still counted, and %d kept", total.Load()-tc.others, len(r.kept))
			}
		})
	}
}
