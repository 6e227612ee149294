package e2e

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"
)

func TestBudgetCountsBodiesHeadersAndKeys(t *testing.T) {
	long := strings.Repeat("x", 8<<10)
	for name, tc := range map[string]struct{ query, field, body string }{
		"body": {"", "", long}, "header": {"", long, ""}, "key": {long, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := setup(t, func(c *call) { c.reply(200, tc.body, fresh, "X-Pad: "+tc.field) }, "CACHE_SIZE=512KiB")
			for i := range 200 {
				l.get(fmt.Sprint("/", i, "?", tc.query)).is(200, "MISS", tc.body)
			}
			s := l.stats()
			if s.Bytes > s.BudgetBytes || s.Entries < 40 || s.Bytes < s.Entries*int64(len(long)+200) || s.Evictions == 0 {
				t.Errorf("%d entries in %d of %d bytes after %d evictions", s.Entries, s.Bytes, s.BudgetBytes, s.Evictions)
			}
			l.purge("all=true")
			equal(t, "bytes after a purge", l.stats().Bytes, 0)
		})
	}
}

func TestExpiredEntriesAreReclaimedWithoutALookup(t *testing.T) {
	l, _ := setup(t, cacheable)
	l.get("/a")
	l.get("/b")
	l.advance(time.Hour)
	eventually(t, "the sweep", func() bool { s := l.stats(); return s.Bytes == 0 && s.Entries == 0 && s.Expirations == 2 })
}

func TestBodyOverTheObjectLimitStreamsInConstantMemory(t *testing.T) {
	const size = 256 << 20
	for name, fields := range map[string][]string{"chunked": {fresh}, "sized": {fresh, fmt.Sprint("Content-Length: ", size)}} {
		t.Run(name, func(t *testing.T) {
			part := noise(1 << 20)
			l, _ := setup(t, func(c *call) {
				c.head(200, fields...)
				for range size / len(part) {
					c.send(part)
				}
			}, "MAX_OBJECT_SIZE=1MiB")
			a := l.open("/")
			n, err := io.Copy(io.Discard, a.Body)
			must(t, err)
			equal(t, "length", n, size)
			must(t, l.open("/").was(200, "PASS").because("too-large").Body.Close())
			equal(t, "entries", l.stats().Entries, 0)
			if peak := l.peakMemory(); peak > 64<<20 {
				t.Errorf("peak memory is %d MiB", peak>>20)
			}
		})
	}
}

func TestLargeFillsBeyondTheBudgetStreamThroughUnstored(t *testing.T) {
	g := make(gate)
	body := noise(1 << 20)
	l, _ := setup(t, func(c *call) {
		c.head(200, fresh, fmt.Sprint("Content-Length: ", len(body)))
		c.send(body[:10])
		c.hold(g)
		c.send(body[10:])
	}, "CACHE_SIZE=8MiB")
	answers := crowd(30, func(i int) *answer { return l.open(fmt.Sprint("/", i)) })()
	if s := l.stats(); s.InFlightBytes == 0 || s.InFlightBytes > s.BudgetBytes || s.NotCached["no-memory"].Count < 20 {
		t.Errorf("%d bytes in flight, and %d fills refused", s.InFlightBytes, s.NotCached["no-memory"].Count)
	}
	g.open()
	for _, a := range answers {
		equal(t, "body is whole", a.finish().body == body, true)
	}
	eventually(t, "the memory to be returned", func() bool { return l.stats().InFlightBytes == 0 })
}

func TestPurgedBodyIsChargedWhileASlowClientReadsIt(t *testing.T) {
	body := noise(24 << 20)
	l, _ := setup(t, func(c *call) { c.reply(200, body, fresh) })
	l.get("/").was(200, "MISS")
	slow := l.open("/").was(200, "HIT")
	l.purge("all=true")
	equal(t, "bytes in flight", l.stats().InFlightBytes, 24<<20)
	equal(t, "body is whole", slow.finish().body == body, true)
	eventually(t, "the memory to be returned", func() bool { return l.stats().InFlightBytes == 0 })
}
