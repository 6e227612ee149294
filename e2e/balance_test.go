package e2e

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func named(name string) func(*call) {
	return func(c *call) { c.reply(200, name, "Cache-Control: no-store") }
}

// who returns how often each origin has answered ten POSTs, as in "a=5 b=5".
func who(l *larder) string {
	var all string
	for range 10 {
		all += l.do("POST", "/", "x").was(200, "PASS").body
	}
	return fmt.Sprintf("a=%d b=%d", strings.Count(all, "a"), strings.Count(all, "b"))
}

func TestAddressesAreBalancedAndAFailedOneIsProbedBack(t *testing.T) {
	t.Parallel()
	addrB := freeAddr(t)
	l := start(t, newOrigin(t, named("a")).URL+","+addrB)
	equal(t, "answers", who(l), "a=10 b=0") // not even a POST is lost to a refused connection
	equal(t, "addresses down", l.stats().Upstream.AddressesDown, 1)
	newOriginAt(t, "tcp", addrB, named("b"))
	eventually(t, "the probe", func() bool { return l.stats().Upstream.AddressesDown == 0 })
	equal(t, "answers", who(l), "a=5 b=5")
}

func TestAddressThatAnswers503IsSetAsideUntilItIsHealthy(t *testing.T) {
	t.Parallel()
	var healthy atomic.Bool
	b := newOrigin(t, func(c *call) {
		if healthy.Load() {
			named("b")(c)
		} else {
			c.reply(503, "starting")
		}
	})
	l := start(t, newOrigin(t, named("a")).URL+","+b.URL, "UPSTREAM_HEALTH_PATH=/health")
	for range 6 {
		l.do("POST", "/", "x")
	}
	equal(t, "answers", who(l), "a=10 b=0")
	healthy.Store(true)
	eventually(t, "the probe", func() bool { return l.stats().Upstream.AddressesDown == 0 })
	equal(t, "probed path", b.lastRequest().URL.Path, "/health")
	equal(t, "answers", who(l), "a=5 b=5")
}

func TestWhenAllAddressesHangRequestsFailFastAndStaleIsServed(t *testing.T) {
	t.Parallel()
	var hung atomic.Bool
	var arrivals atomic.Int64
	script := func(c *call) {
		if !hung.Load() {
			c.ok(fresh)
			return
		}
		if c.URL.Path != "/" {
			arrivals.Add(1)
		}
		c.hold(nil)
	}
	l := start(t, newOrigin(t, script).URL+","+newOrigin(t, script).URL, "UPSTREAM_TIMEOUT=500ms", "NEGATIVE_TTL=0")
	var page *answer
	eventually(t, "a page within the short timeout", func() bool {
		page = l.get("/page")
		return page.StatusCode == 200
	})
	page.was(200, "MISS")
	hung.Store(true)
	l.advance(time.Minute)
	eventually(t, "requests to stop reaching the upstream", func() bool {
		before := arrivals.Load()
		crowd(6, func(i int) *answer { return l.get(fmt.Sprint("/", i)).was(504, "MISS") })()
		return arrivals.Load() == before
	})
	l.get("/page").is(200, "STALE", page.body)
	hung.Store(false)
	eventually(t, "recovery", func() bool { return l.get("/new").StatusCode == 200 })
}

func TestUpstreamRequestsAreCappedWithABoundedQueue(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh) }, "UPSTREAM_MAX_REQUESTS=2", "UPSTREAM_QUEUE=3")
	answers := crowd(5, func(i int) *answer { return l.get(fmt.Sprint("/", i)) })
	eventually(t, "the queue to fill", func() bool { return l.stats().Upstream.Queued == 3 })
	l.get("/more").was(503, "MISS").because("overloaded")
	o.awaitRequests(2)
	o.expectRequests(2)
	g.open()
	for _, a := range answers() {
		a.is(200, "MISS", "v1")
	}
	l.get("/more").is(200, "MISS", "v1") // the refusal was not remembered
}
