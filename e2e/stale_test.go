package e2e

import (
	"testing"
	"time"
)

func TestRevalidationIsCollapsedAndUpdatesTheHeader(t *testing.T) {
	for validator, condition := range map[string]string{
		`ETag: "a"`: `If-None-Match`, "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT": "If-Modified-Since",
	} {
		t.Run(condition, func(t *testing.T) {
			g := make(gate)
			l, o := setup(t, func(c *call) {
				if c.Header.Get(condition) == "" {
					c.ok(fresh, validator, "X-Kept: 1", "X-Changed: old")
					return
				}
				c.hold(g)
				c.head(304, "Cache-Control: max-age=600", "X-Changed: new")
			})
			l.get("/")
			l.advance(time.Minute)
			answers := crowd(30, func(int) *answer { return l.get("/") })
			l.awaitWaiting(30)
			g.open()
			for _, a := range answers() {
				equal(t, "body", a.has("X-Kept: 1", "X-Changed: new").body, "v1")
			}
			l.advance(5 * time.Minute)
			l.get("/").is(200, "HIT", "v1").has("X-Changed: new")
			o.expectRequests(2)
		})
	}
}

func TestNoCacheIsStoredAndAlwaysRevalidated(t *testing.T) {
	l, o := setup(t, func(c *call) {
		if c.Header.Get("If-None-Match") == `"a"` {
			c.head(304)
		} else {
			c.ok("Cache-Control: no-cache, max-age=60", `ETag: "a"`)
		}
	})
	for range 3 {
		l.get("/").is(200, "MISS", "v1")
	}
	o.expectRequests(3)
}

func TestNotModifiedForAnotherRepresentationIsFetchedAgain(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.Header.Get("If-None-Match") != "" {
			c.head(304, `ETag: "b"`)
		} else {
			c.ok(fresh, `ETag: "a"`)
		}
	})
	l.get("/")
	l.advance(time.Minute)
	l.get("/").is(200, "MISS", "v3")
}

func TestNotModifiedWithACookieIsForItsClientAlone(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.Header.Get("If-None-Match") != "" {
			c.head(304, "Set-Cookie: id=secret")
		} else {
			c.ok(fresh, `ETag: "a"`)
		}
	})
	l.get("/")
	l.advance(time.Minute)
	l.get("/").is(200, "PASS", "v1").has("Set-Cookie: id=secret")
	l.get("/").is(200, "MISS", "v3").has("Set-Cookie:")
}

func TestStaleWhileRevalidateRefreshesOnceInTheBackground(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		if c.n == 2 {
			c.hold(g)
		}
		c.ok("Cache-Control: s-maxage=60, stale-while-revalidate=60")
	})
	l.get("/")
	l.advance(70 * time.Second)
	for range 10 {
		l.get("/").is(200, "STALE", "v1").because("stale-while-revalidate")
	}
	g.open()
	eventually(t, "the refresh", func() bool { return l.get("/").body == "v2" })
	o.expectRequests(2)
	l.advance(2 * time.Minute)
	l.get("/").is(200, "MISS", "v3")
}

func TestStaleIfErrorBacksOff(t *testing.T) {
	l, o := setup(t, func(c *call) {
		if c.n == 1 {
			c.ok(fresh)
		} else {
			c.reply(500, "down", "Cache-Control: no-store")
		}
	}, "NEGATIVE_TTL=1m")
	l.get("/")
	for round := range 2 {
		l.advance(time.Minute)
		for range 5 {
			l.get("/").is(200, "STALE", "v1").because("stale-if-error")
		}
		o.expectRequests(2 + round)
	}
	l.advance(5 * time.Minute)
	l.get("/").is(500, "PASS", "down")
}

func TestWhatAllowsStaleOnError(t *testing.T) {
	for directives, status := range map[string]int{
		"max-age=60":                      200,
		"max-age=60, stale-if-error=5":    502,
		"max-age=60, must-revalidate":     502,
		"max-age=60, proxy-revalidate":    502,
		"max-age=60, no-cache":            502,
		"s-maxage=60":                     502,
		"s-maxage=60, stale-if-error=600": 200,
	} {
		t.Run(directives, func(t *testing.T) {
			l, o := setup(t, func(c *call) { c.ok("Cache-Control: "+directives, `ETag: "a"`) })
			l.get("/")
			o.stop()
			l.advance(90 * time.Second)
			equal(t, "status", l.get("/").StatusCode, status)
		})
	}
}

func TestRefreshThatShowsTheCopyIsGoneRemovesIt(t *testing.T) {
	for name, refresh := range map[string]func(*call){
		"404":     func(c *call) { c.reply(404, "gone") },
		"410":     func(c *call) { c.reply(410, "gone") },
		"private": func(c *call) { c.ok("Cache-Control: private") },
	} {
		t.Run(name, func(t *testing.T) {
			l, o := setup(t, func(c *call) {
				if c.n == 1 {
					c.ok("Cache-Control: max-age=60, stale-while-revalidate=600")
				} else {
					refresh(c)
				}
			})
			l.get("/")
			l.advance(time.Minute)
			l.get("/").is(200, "STALE", "v1")
			eventually(t, "the copy to go", func() bool { return l.stats().Entries == 0 })
			o.stop()
			equal(t, "status", l.get("/").StatusCode, 502)
		})
	}
}

func TestReloadIsIgnoredUnlessSwitchedOn(t *testing.T) {
	for setting, want := range map[string]string{"CLIENT_REFRESH=false": "v1", "CLIENT_REFRESH=true": "v4"} {
		t.Run(setting, func(t *testing.T) {
			l, _ := setup(t, cacheable, setting)
			l.get("/")
			l.get("/", "Cache-Control: no-cache")
			l.get("/", "Pragma: no-cache")
			equal(t, "body", l.get("/", "Cache-Control: max-age=0").body, want)
			l.get("/").is(200, "HIT", want)
		})
	}
}

func TestNotModifiedWithFewerTagsCannotUndoAPurge(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) {
		if c.Header.Get("If-None-Match") == "" {
			c.ok(fresh, `ETag: "a"`, "Surrogate-Key: site post")
			return
		}
		c.hold(g)
		c.head(304, "Surrogate-Key: site")
	})
	l.get("/")
	l.advance(time.Minute)
	revalidating := later(func() *answer { return l.get("/") })
	o.awaitRequests(2)
	l.purge("tag=post")
	g.open()
	receive(t, revalidating)
	l.get("/").is(200, "MISS", "v3")
}
