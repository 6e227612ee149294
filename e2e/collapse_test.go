package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestMissThenHit(t *testing.T) {
	l, o := setup(t, cacheable, stoppedClock())
	l.get("/a").is(200, "MISS", "v1").has("Age: 0", "Cache-Status: larder; fwd=uri-miss; fwd-status=200; stored; ttl=60")
	l.advance(10 * time.Second)
	l.get("/a").is(200, "HIT", "v1").has("Age: 10", "Cache-Status: larder; hit; ttl=50")
	l.get("/a?q").is(200, "MISS", "v2")
	l.get("/a", "Host: other.example").is(200, "MISS", "v3")
	l.get("/a", "Host: OTHER.example").is(200, "HIT", "v3")
	l.advance(time.Minute)
	l.get("/a").is(200, "MISS", "v4")
	o.expectRequests(4)
	l.expectCounts("misses=4 hits=2")
}

func TestThousandMissesMakeOneRequest(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh) })
	answers := crowd(1000, func(int) *answer { return l.get("/") })
	l.awaitWaiting(1000)
	g.open()
	for _, a := range answers() {
		must(t, a.err)
		equal(t, "body", a.body, "v1")
	}
	o.expectRequests(1)
	l.expectCounts("misses=1 collapsed=999")
}

func TestFirstClientLeavingHarmsNobody(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh) }, stoppedClock())
	first := l.send("GET / HTTP/1.1\nHost: site\n\n")
	o.awaitRequests(1)
	second := later(func() *answer { return l.get("/", "Host: site") })
	l.awaitWaiting(2)
	must(t, first.Close())
	l.awaitWaiting(1)
	g.open()
	receive(t, second).is(200, "HIT", "v1").has("Cache-Status: larder; fwd=uri-miss; fwd-status=200; collapsed; ttl=60")
	l.get("/", "Host: site").is(200, "HIT", "v1")
	o.expectRequests(1)
}

func TestWaitersOnAnUnshareableResponseGoUpstreamTogether(t *testing.T) {
	const waiters = 20
	for reason, fields := range map[string][]string{
		"private":      {"Cache-Control: max-age=60", "Cache-Control: private"},
		"no-store":     {"Cache-Control: no-store"},
		"set-cookie":   {fresh, "Set-Cookie: session=1"},
		"no-freshness": nil,
		"vary-star":    {fresh, "Vary: *"},
	} {
		t.Run(reason, func(t *testing.T) {
			first, rest := make(gate), make(gate)
			l, o := setup(t, func(c *call) {
				if c.n == 1 {
					c.hold(first)
				} else {
					c.hold(rest)
				}
				c.reply(200, "for "+c.Header.Get("X-User"), fields...)
			})
			answers := crowd(waiters, func(i int) *answer { return l.get("/", fmt.Sprint("X-User: ", i)) })
			l.awaitWaiting(waiters)
			first.open()
			o.awaitRequests(waiters) // all are at the origin at once, and none has been answered
			rest.open()
			for i, a := range answers() {
				a.is(200, "PASS", fmt.Sprint("for ", i)).because(reason)
			}
			o.expectRequests(waiters)
			equal(t, "entries", l.stats().Entries, 0)
		})
	}
}

func TestPassMarkerSkipsCollapsingUntilAResponseIsCacheable(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		switch {
		case c.n == 1:
			c.ok("Cache-Control: private")
		case c.n <= 6:
			c.hold(g)
			c.ok("Cache-Control: private")
		default:
			c.ok(fresh)
		}
	})
	l.get("/").was(200, "PASS")
	answers := crowd(5, func(int) *answer { return l.get("/") })
	o.awaitRequests(6)
	g.open()
	answers()
	l.get("/").is(200, "MISS", "v7")
	l.get("/").is(200, "HIT", "v7")
}

func TestSignedInUsersDoNotStopAnonymousCollapsing(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		c.hold(g)
		if c.Header.Get("Cookie") != "" {
			c.reply(200, "mine", "Cache-Control: private")
		} else {
			c.reply(200, "public", fresh)
		}
	})
	user := later(func() *answer { return l.get("/", "Cookie: id=1") })
	o.awaitRequests(1)
	answers := crowd(20, func(int) *answer { return l.get("/") })
	l.awaitWaiting(21)
	g.open()
	receive(t, user).is(200, "PASS", "mine")
	for _, a := range answers() {
		equal(t, "body", a.body, "public")
	}
	o.expectRequests(2)
}

func TestWaitersGetTheirOwnVariantWithOneFetchEach(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.reply(200, c.Header.Get("X-Theme"), fresh, "Vary: X-Theme") })
	answers := crowd(60, func(i int) *answer { return l.get("/", fmt.Sprint("X-Theme: t", i%6)) })
	l.awaitWaiting(60)
	g.open()
	for i, a := range answers() {
		equal(t, "body", a.body, fmt.Sprint("t", i%6))
	}
	o.expectRequests(6)
}

func TestWaitersNeverShareWhatMustBeRevalidated(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		c.hold(g)
		c.reply(200, c.Header.Get("X-User"), "Cache-Control: no-cache", `ETag: "`+c.Header.Get("X-User")+`"`)
	})
	answers := crowd(10, func(i int) *answer { return l.get("/", fmt.Sprint("X-User: ", i)) })
	l.awaitWaiting(10)
	g.open()
	for i, a := range answers() {
		equal(t, "body", a.body, fmt.Sprint(i))
	}
	o.expectRequests(10)
}

func TestWaitersStreamFromAFill(t *testing.T) {
	for name, fields := range map[string][]string{"chunked": {fresh}, "sized": {fresh, "Content-Length: 11"}} {
		t.Run(name, func(t *testing.T) {
			g := make(gate)
			l, o := setup(t, func(c *call) {
				c.head(200, fields...)
				c.send("first ")
				c.hold(g)
				c.send("last.")
			})
			leader := l.open("/").read("first ")
			joiner := l.open("/").read("first ")
			g.open()
			leader.finish().is(200, "MISS", "last.")
			joiner.finish().is(200, "HIT", "last.")
			l.get("/").is(200, "HIT", "first last.").has("Content-Length: 11")
			o.expectRequests(1)
		})
	}
}

func TestSlowReaderHoldsUpNobody(t *testing.T) {
	body := noise(31 << 20)
	for name, limit := range map[string]string{"stored": "32MiB", "too large": "256KiB"} {
		t.Run(name, func(t *testing.T) {
			g := make(gate)
			l, _ := setup(t, func(c *call) {
				c.head(200, fresh)
				c.send(body[:10])
				c.hold(g)
				c.send(body[10:])
			}, "MAX_OBJECT_SIZE="+limit)
			slow, fast := l.open("/").read(body[:10]), l.open("/").read(body[:10])
			g.open()
			for _, a := range []*answer{fast, slow} { // the slow one reads nothing until the fast one is done
				must(t, a.finish().err)
				equal(t, "body is whole", a.body == body[10:], true)
			}
			eventually(t, "the memory to be returned", func() bool { return l.stats().InFlightBytes == 0 })
		})
	}
}

func TestReaderLeftBehindIsNeverGivenAMixOfTwoBodies(t *testing.T) {
	g := make(gate)
	l, _ := setup(t, func(c *call) {
		c.head(200, fresh)
		c.send("go")
		c.hold(g)
		c.send(strings.Repeat(fmt.Sprint(c.n), 40<<20))
	}, "MAX_OBJECT_SIZE=256KiB")
	slow, fast := l.open("/").read("go"), l.open("/").read("go")
	g.open()
	equal(t, "length", len(fast.finish().body), 40<<20)
	if slow.finish().err == nil || strings.Contains(slow.body, "2") {
		t.Errorf("the slow reader got %d bytes and the error %v, want a part of the first body and an error", len(slow.body), slow.err)
	}
}
