package e2e

import (
	"fmt"
	"io"
	"testing"
	"time"
)

func TestFailingURLReachesTheUpstreamOncePerNegativeTTL(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		c.hold(g)
		if c.n <= 2 {
			c.reply(503, fmt.Sprint("down ", c.n))
		} else {
			c.ok(fresh)
		}
	}, "NEGATIVE_TTL=1m")
	answers := crowd(50, func(int) *answer { return l.get("/") })
	l.awaitWaiting(50)
	g.open()
	for _, a := range answers() {
		equal(t, "body", a.body, "down 1")
	}
	l.get("/").is(503, "HIT", "down 1").because("negative")
	l.advance(time.Minute)
	l.get("/").is(503, "MISS", "down 2").because("upstream-error")
	l.advance(time.Minute)
	l.get("/").is(200, "MISS", "v3")
	o.expectRequests(3)
	l.expectCounts("misses=3 collapsed=49 negative_hits=1")
}

func TestRefusedConnectionIsRememberedAndRecovers(t *testing.T) {
	t.Parallel()
	addr := freeAddr(t)
	l := start(t, addr, "NEGATIVE_TTL=1m")
	lacks(t, "the 502", l.get("/").was(502, "MISS").because("upstream-unreachable").body, addr, "refused")
	o := newOriginAt(t, "tcp", addr, cacheable)
	l.get("/").was(502, "HIT")
	l.get("/other").is(200, "MISS", "v1")
	l.advance(time.Minute)
	l.get("/").is(200, "MISS", "v1")
	o.expectRequests(2)
}

func TestTimeoutIsRememberedAndNotRetried(t *testing.T) {
	l, o := setup(t, func(c *call) { c.hold(nil) }, "UPSTREAM_TIMEOUT=200ms", "NEGATIVE_TTL=1m")
	l.get("/").was(504, "MISS").because("upstream-timeout")
	l.get("/").was(504, "HIT")
	o.awaitRequests(1)
	o.expectRequests(1)
}

func TestWhichErrorsAreRemembered(t *testing.T) {
	for name, tc := range map[string]struct {
		status   int
		fields   []string
		setting  string
		after    time.Duration
		requests int
	}{
		"no-store":              {500, []string{"Cache-Control: no-store"}, "", 0, 2},
		"no-cache":              {500, []string{"Cache-Control: no-cache", `ETag: "a"`}, "", 0, 2},
		"private":               {500, []string{"Cache-Control: private"}, "", 0, 2},
		"Set-Cookie":            {500, []string{"Set-Cookie: a=b"}, "", 0, 2},
		"the client's fault":    {400, nil, "DEFAULT_TTL=1h", 0, 2},
		"switched off":          {503, []string{"Retry-After: 20"}, "NEGATIVE_TTL=0", 0, 2},
		"within Retry-After":    {503, []string{"Retry-After: 25"}, "", 10 * time.Second, 1},
		"Retry-After is capped": {503, []string{"Retry-After: 3600"}, "", 30 * time.Second, 2},
		"not DEFAULT_TTL":       {501, nil, "DEFAULT_TTL=1h", 5 * time.Second, 2},
		"its own freshness":     {500, []string{fresh}, "", 30 * time.Second, 1},
		"so is a guessed 404":   {404, nil, "DEFAULT_TTL=1h", 5 * time.Second, 2},
		"but not a stated one":  {404, []string{fresh}, "", 30 * time.Second, 1},
		"a 400 is kept briefly": {400, []string{fresh}, "", 5 * time.Second, 2},
	} {
		t.Run(name, func(t *testing.T) {
			l, o := setup(t, func(c *call) { c.reply(tc.status, "error", tc.fields...) }, tc.setting, stoppedClock())
			l.get("/")
			l.advance(tc.after)
			equal(t, "status", l.get("/").StatusCode, tc.status)
			o.expectRequests(tc.requests)
		})
	}
}

func TestNegativeEntryIsScopedToCredentials(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		c.hold(g)
		if c.Header.Get("Cookie") == "id=broken" {
			c.reply(500, "trace of the broken user")
		} else {
			c.reply(200, "fine", "Cache-Control: private")
		}
	}, "NEGATIVE_TTL=1m")
	broken := later(func() *answer { return l.get("/", "Cookie: id=broken") })
	o.awaitRequests(1)
	other := later(func() *answer { return l.get("/", "Cookie: id=other") })
	l.awaitWaiting(2)
	g.open()
	receive(t, broken).was(500, "MISS")
	receive(t, other).is(200, "PASS", "fine")
	l.get("/").is(200, "PASS", "fine")
	l.get("/", "Cookie: id=broken").was(500, "HIT")
}

func TestErrorForAnUnsafeRequestIsNotRemembered(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.Method == "POST" {
			c.reply(500, "no")
		} else {
			c.ok(fresh)
		}
	})
	l.do("POST", "/", "x").was(500, "PASS").because("method")
	l.get("/").was(200, "MISS")
}

func TestBodyCutShortIsNeverStoredAndNeverLooksComplete(t *testing.T) {
	for name, fields := range map[string][]string{
		"chunked": {fresh}, "sized": {fresh, "Content-Length: 100"}, "passed": {"Cache-Control: private"},
	} {
		t.Run(name, func(t *testing.T) {
			g := make(gate)
			l, _ := setup(t, func(c *call) {
				if c.n > 1 && !isClosed(g) || c.n == 1 {
					c.head(200, fields...)
					c.send("half")
					c.hold(g)
					c.hangUp()
				}
				c.reply(200, "whole", fresh)
			})
			modern := l.open("/", "Host: site").read("half")
			old := l.send("GET / HTTP/1.0\nHost: site\n\n") // for which only the close marks the end
			head := old.head()
			g.open()
			if modern.finish().err == nil {
				t.Error("the HTTP/1.1 client saw a clean end")
			}
			if _, err := io.ReadAll(old); name == "sized" {
				contains(t, "head", head, "Content-Length: 100")
			} else if err == nil {
				t.Error("the HTTP/1.0 client saw a clean end")
			}
			l.get("/", "Host: site").is(200, "MISS", "whole")
		})
	}
}

func TestStalledBodyIsGivenUp(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.head(200, fresh, "Content-Length: 100")
		c.send("half")
		c.hold(nil)
	}, "UPSTREAM_TIMEOUT=1s")
	if a := l.get("/").has("Content-Length: 100"); a.err == nil {
		t.Error("the client saw a clean end")
	}
	equal(t, "entries", l.stats().Entries, 0)
}
