package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// echoFields answers with the fields that the request lists in its query,
// as in /?Cache-Control=max-age=60.
func echoFields(c *call) {
	var fields []string
	for name, values := range c.URL.Query() {
		for _, value := range values {
			fields = append(fields, name+": "+value)
		}
	}
	c.reply(200, "body", fields...)
}

func TestLifetimes(t *testing.T) {
	l, _ := setup(t, echoFields, stoppedClock())
	date := func(d time.Duration) string {
		return strings.ReplaceAll(time.Now().Add(d).UTC().Format(http.TimeFormat), " ", "+")
	}
	for query, want := range map[string]string{
		"Cache-Control=MAX-AGE=600":                                     "ttl=600",
		"Cache-Control=max-age=%22600%22":                               "ttl=600",
		"Cache-Control=max-age=600,s-maxage=30":                         "ttl=30",
		"Cache-Control=max-age=99999999999999999999":                    "ttl=2147483648",
		"Cache-Control=max-age=600&Age=100,7":                           "ttl=500",
		"Cache-Control=max-age=600&Age=soon":                            "ttl=600",
		"Cache-Control=no-store&CDN-Cache-Control=max-age=70":           "ttl=70",
		"Cache-Control=max-age=5&Surrogate-Control=max-age=80":          "ttl=80",
		"Cache-Control=no-store,must-understand,max-age=90":             "ttl=90",
		"Date=" + date(time.Hour) + "&Expires=Sun+Nov++6+08:49:37+1994": "detail=expired",
		"Last-Modified=" + date(-1000*time.Hour):                        "ttl=300",
		"Cache-Control=max-age=600&Surrogate-Control=no-store":          "detail=no-store",
		"Cache-Control=max-age=600&CDN-Cache-Control=private":           "detail=private",
		"Cache-Control=no-cache":                                        "detail=no-cache",
		"Expires=0":                                                     "detail=expired",
	} {
		if got := l.get("/?" + query).Header.Get("Cache-Status"); !strings.HasSuffix(got, "; "+want) {
			t.Errorf("%s: Cache-Status = %q, want it to end in %s", query, got, want)
		}
	}
}

func TestCredentials(t *testing.T) {
	const cookie, token = "Cookie: id=1", "Authorization: Bearer 1"
	l, _ := setup(t, echoFields, "DEFAULT_TTL=1m")
	for i, tc := range []struct{ directives, first, second, want string }{
		{"", "X: y", "X: y", "HIT"},
		{"", cookie, "X: y", "MISS"}, // a guess is not stored from a user
		{"", "X: y", cookie, "PASS"}, // nor served to one
		{"", "X: y", token, "PASS"},
		{"", "X-Api-Key: 1", "X-Api-Key: 2", "PASS"},
		{"public", cookie, cookie, "PASS"},
		{"max-age=60", cookie, "Cookie: id=2", "HIT"},
		{"max-age=60", token, "X: y", "MISS"},
		{"max-age=60", "X: y", token, "PASS"},
		{"max-age=60,public", token, "Authorization: Bearer 2", "HIT"},
		{"s-maxage=60", token, "X: y", "HIT"},
		{"max-age=60,must-revalidate", token, token, "HIT"},
	} {
		path := fmt.Sprintf("/%d?Cache-Control=%s", i, tc.directives)
		l.get(path, tc.first)
		equal(t, fmt.Sprint(tc), l.get(path, tc.second).Header.Get("X-Cache"), tc.want)
	}
	l.get("/0?Cache-Control=", cookie).was(200, "PASS").because("cookie")
	l.get("/0?Cache-Control=").was(200, "HIT") // the user's visit left the anonymous copy alone
}

func TestSetCookieModes(t *testing.T) {
	for mode, want := range map[string][]string{
		"bypass": {"X-Cache: PASS", "Set-Cookie: id=2"},
		"strip":  {"X-Cache: HIT", "Set-Cookie:"},
		"store":  {"X-Cache: HIT", "Set-Cookie: id=1"},
	} {
		t.Run(mode, func(t *testing.T) {
			l, _ := setup(t, func(c *call) { c.ok(fresh, fmt.Sprint("Set-Cookie: id=", c.n)) }, "SET_COOKIE="+mode)
			l.get("/").has("Set-Cookie: id=1")
			l.get("/").has(want...)
		})
	}
}

func TestQualifiedFieldsReachOnlyTheClientThatFetchedThem(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.ok(`Cache-Control: max-age=60, private="X-User", no-cache="X-Nonce, Set-Cookie"`,
			"X-User: ann", "X-Nonce: 1", "Set-Cookie: a=b", "X-Other: 2")
	})
	l.get("/").is(200, "MISS", "v1").has("X-User: ann", "X-Nonce: 1", "Set-Cookie: a=b")
	l.get("/").is(200, "HIT", "v1").has("X-User:", "X-Nonce:", "Set-Cookie:", "X-Other: 2")
}

func TestVaryIsNormalised(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Vary: Accept-Encoding", "Vary: accept-language, X-List") })
	for _, step := range [][2]string{
		{"Accept-Encoding: gzip, br", "v1"}, {"Accept-Encoding: BR;q=0.5,gzip", "v1"},
		{"Accept-Encoding: gzip;q=0, br", "v2"}, {"Accept-Encoding: gzip", "v3"}, {"X-None: 1", "v4"},
		{"Accept-Language: de, en;q=0.5", "v5"}, {"Accept-Language: EN;q=0.50,de", "v5"}, {"Accept-Language: en, de;q=0.5", "v6"},
		{"X-List: a , b", "v7"}, {"X-List: a,b", "v7"}, {"X-List: b,a", "v8"},
	} {
		equal(t, step[0], l.get("/", step[0]).body, step[1])
	}
}

func TestVariantsAreCappedAndThePopularOneStays(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Vary: X-Id") })
	l.get("/")
	for i := range 200 {
		l.get("/").is(200, "HIT", "v1")
		l.get("/", fmt.Sprint("X-Id: ", i)).was(200, "MISS")
	}
	equal(t, "entries", l.stats().Entries, 64)
}

func TestHeadIsAnsweredFromGet(t *testing.T) {
	l, o := setup(t, cacheable)
	l.do("HEAD", "/", "").is(200, "MISS", "").has("Content-Length: 2")
	equal(t, "method at the origin", o.lastRequest().Method, "HEAD")
	l.get("/").is(200, "MISS", "v2")
	w := l.send("HEAD / HTTP/1.1\nHost: " + l.addr + "\n\nGET / HTTP/1.1\nHost: " + l.addr + "\n\n")
	contains(t, "head", w.head(), "X-Cache: HIT", "Content-Length: 2")
	w.answer(t).is(200, "HIT", "v2")
	o.expectRequests(2)
}

func TestUnsafeRequestInvalidates(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		switch {
		case c.Method == "GET":
			c.ok(fresh)
		case c.URL.Path == "/refused":
			c.reply(403, "no")
		default:
			c.reply(201, "", "Location: "+c.Header.Get("X-Location"), "Content-Location: http://SITE:80/described")
		}
	})
	pages := map[string]string{"/a/list": "MISS", "/a/created?id=1": "MISS", "/described": "MISS", "/refused": "HIT", "/foreign": "HIT"}
	for path := range pages {
		l.get(path, "Host: site")
		l.get(path, "Host: other")
	}
	l.do("POST", "/a/list", "x", "Host: site", "X-Location: created?id=1")
	l.do("DELETE", "/x", "", "Host: site", "X-Location: http://other/foreign")
	l.do("PUT", "/refused", "x", "Host: site")
	l.do("OPTIONS", "/foreign", "", "Host: site")
	for path, want := range pages {
		l.get(path, "Host: site").was(200, want)
		l.get(path, "Host: other").was(200, "HIT")
	}
}

func TestRequestDirectives(t *testing.T) {
	l, o := setup(t, cacheable)
	l.get("/", "Cache-Control: only-if-cached").was(504, "PASS").because("only-if-cached")
	l.get("/", "Cache-Control: no-store").is(200, "PASS", "v1").because("request-no-store")
	l.get("/").is(200, "MISS", "v2")
	l.get("/", "Cache-Control: only-if-cached").is(200, "HIT", "v2")
	o.expectRequests(2)
}

func TestUnsafeRequestWithoutAnAnswerMakesItsURLStale(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.Method == "POST" {
			c.hold(nil)
		}
		c.ok(fresh)
	}, "UPSTREAM_TIMEOUT=1s")
	l.get("/")
	l.do("POST", "/", "").was(504, "PASS")
	l.get("/").is(200, "MISS", "v3")
}
