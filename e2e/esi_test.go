package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	brotli "github.com/molecule-man/go-brrr"
)

const (
	hasESI     = `Surrogate-Control: content="ESI/1.0"`
	asHTML     = "Content-Type: text/html"
	forAnyone  = "Cache-Control: public, max-age=60"
	forOneUser = "Cache-Control: private, no-store"
)

func include(src string) string { return `<esi:include src="` + src + `"/>` }

// documents is a site of pages by path: each a body, and then its fields. Any other
// path goes to rest.
func documents(pages map[string][]string, rest func(*call)) func(*call) {
	return func(c *call) {
		if page, ok := pages[c.URL.Path]; ok {
			c.reply(200, page[0], append([]string{asHTML}, page[1:]...)...)
		} else {
			rest(c)
		}
	}
}

func notFound(c *call) { c.reply(404, "no such page") }

func (a *answer) brokeOff() {
	a.t.Helper()
	if a.err == nil {
		a.t.Errorf("the response looks complete: %d %q", a.StatusCode, a.body)
	}
}

func TestESIAssemblesAPageForEachUser(t *testing.T) {
	l, o := setup(t, documents(map[string][]string{
		"/shop/":     {"a" + include("menu") + `<esi:remove>x</esi:remove><esi:comment text="y"/><!--esi ` + include("/me?a=1&amp;b") + "-->z", forAnyone, hasESI},
		"/shop/menu": {"[menu]", forAnyone},
	}, func(c *call) {
		c.reply(200, c.Header.Get("Cookie")+c.Header.Get("Authorization")+" "+c.URL.RawQuery, forOneUser, "Set-Cookie: leak=1")
	}), "ESI=true")
	l.get("/shop/", "Cookie: user=ann").is(200, "MISS", "a[menu] user=ann a=1&bz").has(forOneUser, "Set-Cookie:", "Surrogate-Control:")
	equal(t, "offer", o.lastRequest().Header.Get("Surrogate-Capability"), `larder="ESI/1.0"`)
	l.get("/shop/", "Authorization: Basic bob").is(200, "HIT", "a[menu] Basic bob a=1&bz").has(forOneUser)
	o.expectRequests(4)
	l.expectCounts("misses=2 hits=2 passes=2")
}

func TestESIIsReadOnlyWhereItIsNegotiatedOrForced(t *testing.T) {
	markup := include("/part")
	l, o := setup(t, func(c *call) {
		if c.URL.Path == "/part" {
			c.reply(200, "part", forAnyone)
		} else {
			c.reply(200, markup, append(c.Header.Values("X-Reply"), forAnyone)...)
		}
	}, rules(t, `
- {match: {path: /on/*}, esi: true}
- {match: {path: /forced/*}, esi: force}
`))
	l.get("/off", "X-Reply: "+hasESI).is(200, "MISS", markup)
	equal(t, "offer", o.lastRequest().Header.Get("Surrogate-Capability"), "")
	l.get("/off", `Surrogate-Capability: cdn="ESI/1.0"`).was(200, "MISS") // its markup is no answer for others
	l.get("/on/1", "X-Reply: "+asHTML).is(200, "MISS", markup)
	l.get("/on/2", "X-Reply: "+hasESI).is(200, "MISS", "part")
	l.get("/on/3", "X-Reply: "+hasESI+";cdn").is(200, "MISS", markup)
	l.get("/forced/1", "X-Reply: "+asHTML).is(200, "MISS", "part")
	l.get("/forced/2", "X-Reply: Content-Type: application/json").is(200, "MISS", markup)
	l.do("POST", "/on/form", "x", "X-Reply: "+hasESI, "Content-Type: text/plain").is(200, "PASS", "part")
}

func TestAssembledPageIsNoMoreCacheableThanItsParts(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{
		"/":      {include("/short"), "Cache-Control: public, max-age=600", "CDN-Cache-Control: max-age=600", `ETag: "page"`, "Vary: X-A", "Surrogate-Key: page", hasESI},
		"/short": {strings.Repeat("text ", 100), forAnyone, "Vary: X-B", "Surrogate-Key: part"},
	}, notFound), "ESI=true", "COMPRESS=gzip", "FORWARD_TAGS=true", stoppedClock())
	l.get("/").was(200, "MISS").has(forOneUser, "CDN-Cache-Control:", "ETag:")
	l.advance(20 * time.Second)
	whole := l.get("/", `If-None-Match: "page"`, "Range: bytes=0-1").is(200, "HIT", strings.Repeat("text ", 100)).
		has("Content-Length: 500", "ETag:", "Age:", "Vary: X-A, X-B, Accept-Encoding", "Surrogate-Key: page, part")
	whole.has("Cache-Control: public, max-age=40, s-maxage=40")
	l.do("HEAD", "/", "").was(200, "HIT").has("Content-Length: 500")
	plain, err := gzip.NewReader(strings.NewReader(l.get("/", "Accept-Encoding: gzip").has("Content-Encoding: gzip").body))
	must(t, err)
	equal(t, "content", digest(plain), digest(strings.NewReader(whole.body)))

	equal(t, "purged", l.purge("tag=part"), 1)
	l.get("/").is(200, "HIT", whole.body).has(forOneUser)
}

func TestColdRangeOrValidatorNeverShowsMarkup(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{"/part": {"part", forAnyone}}, func(c *call) {
		addFields(c.w.Header(), []string{c.Header.Get("X-Reply"), hasESI, `ETag: "1"`})
		http.ServeContent(c.w, c.Request, "page.html", time.Time{}, strings.NewReader("a"+include("/part")))
	}), "ESI=true")
	for i, cacheControl := range []string{forAnyone, forOneUser} {
		for j, condition := range []string{"Range: bytes=0-9", `If-None-Match: "1"`} {
			for range 2 {
				a := l.get(fmt.Sprint("/", i, j), condition, "X-Reply: "+cacheControl)
				equal(t, condition, fmt.Sprint(a.StatusCode, a.body), "200apart")
			}
		}
	}
}

func TestESIInCompressedPagesAndFragments(t *testing.T) {
	compressors := map[string]func(io.Writer) io.WriteCloser{
		"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
		"br":      func(w io.Writer) io.WriteCloser { c, _ := brotli.NewWriter(w, 5); return c },
		"zstd":    func(w io.Writer) io.WriteCloser { c, _ := zstd.NewWriter(w); return c },
	}
	long := strings.Repeat("<p>filler</p>", 20000)
	l, _ := setup(t, func(c *call) {
		parts := strings.Split(c.URL.Path, "/") // coding, directive, name
		text, fields := "part", []string{"Content-Encoding: " + parts[1], "Cache-Control: max-age=60, " + parts[2], asHTML}
		if parts[3] != "part" {
			text, fields = long+include("part")+long, append(fields, hasESI)
		}
		var packed bytes.Buffer
		if compress := compressors[parts[1]]; compress != nil {
			w := compress(&packed)
			_, _ = io.WriteString(w, text)
			_ = w.Close()
		}
		if parts[3] == "cut" {
			packed.Truncate(packed.Len() - 6)
		}
		c.reply(200, packed.String(), fields...)
	}, "ESI=true")
	for coding := range compressors {
		for directive, outcomes := range map[string]string{"public": "MISS HIT", "private": "PASS PASS"} {
			for outcome := range strings.FieldsSeq(outcomes) {
				l.get("/"+coding+"/"+directive+"/page", "Accept-Encoding: "+coding).is(200, outcome, long+"part"+long).has("Content-Encoding:")
			}
			if cut := l.get("/" + coding + "/" + directive + "/cut"); cut.StatusCode != 502 {
				cut.brokeOff()
			}
		}
	}
	equal(t, "status in an unknown coding", l.get("/lzma/public/page").StatusCode, 502)
}

func TestFragmentsAreFetchedTogetherAndStreamedInOrder(t *testing.T) {
	for name, cacheControl := range map[string]string{"stored": forAnyone, "passed": forOneUser} {
		t.Run(name, func(t *testing.T) {
			gates, page := map[string]gate{}, "start"
			for i := range 10 {
				gates[fmt.Sprint("/", i)], page = make(gate), page+include(fmt.Sprint("/", i))+","
			}
			l, o := setup(t, documents(map[string][]string{"/": {page, cacheControl, hasESI}}, func(c *call) {
				c.hold(gates[c.URL.Path])
				c.reply(200, c.URL.Path, forOneUser)
			}), "ESI=true")
			a := l.open("/").read("start")
			o.awaitRequests(1 + 8)
			o.expectRequests(1 + 8)
			for i := 9; i > 1; i-- {
				gates[fmt.Sprint("/", i)].open()
			}
			gates["/0"].open()
			a.read("/0,")
			gates["/1"].open()
			equal(t, "the rest", a.finish().body, "/1,/2,/3,/4,/5,/6,/7,/8,/9,")
			must(t, a.err)
		})
	}
}

func TestFailingIncludes(t *testing.T) {
	elsewhere := newOrigin(t, cacheable)
	page := func(markup string) []string { return []string{"a" + markup + "z", forAnyone, hasESI} }
	l, _ := setup(t, documents(map[string][]string{
		"/good":      {"good", forAnyone},
		"/alt":       page(`<esi:include src="/missing" alt="/good"></esi:include>`),
		"/optional":  page(`<esi:include src='/missing' alt='` + elsewhere.URL + `' onerror='continue'/>`),
		"/required":  page(include("/missing")),
		"/elsewhere": page(include(elsewhere.URL + "/")),
		"/unclosed":  page("<esi:remove>"),
		"/file":      page(include("file:///etc/passwd")),
		"/truncated": page(`<esi:include src="/cut" onerror="continue"/>`),
	}, func(c *call) {
		if c.URL.Path == "/cut" {
			c.head(200, "Content-Length: 100", forOneUser)
			c.send("half")
			c.hangUp()
		}
		notFound(c)
	}), "ESI=true")
	for _, outcome := range []string{"MISS", "HIT"} {
		l.get("/alt").is(200, outcome, "agoodz")
		l.get("/optional").is(200, outcome, "az").has(forOneUser)
		l.get("/required").brokeOff()
		l.get("/truncated").brokeOff()
		l.get("/elsewhere").was(502, outcome).has("Cache-Control: no-store")
		l.get("/file").was(502, outcome)
		l.get("/unclosed").was(502, outcome)
	}
	elsewhere.expectRequests(0)
	contains(t, "log", l.awaitOutput("an ESI include failed"), `"path":"/alt"`, `"fragment":"/missing"`, "its status is 404")
}

func TestFragmentTakesThePagesSchemeAndHost(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{"/": {include("http://Shop.test/a b"), forAnyone, hasESI}}, func(c *call) {
		c.reply(200, fmt.Sprint(c.Header.Get("X-Forwarded-Proto"), " ", c.Host, c.RequestURI, c.Header["X-Original-Url"], c.Header["Accept-Encoding"]))
	}), "ESI=true")
	l.get("/", "Host: inner:8080", "X-Forwarded-Host: shop.test", "X-Forwarded-Proto: https", "X-Original-URL: /", "Accept-Encoding: gzip").
		is(200, "MISS", "https inner:8080/a%20b[] []")
}

func TestLimitsOnIncludes(t *testing.T) {
	const optional = `<esi:include src="%s" onerror="continue"/>`
	for name, cacheControl := range map[string]string{"stored": forAnyone, "passed": forOneUser} {
		t.Run(name, func(t *testing.T) {
			l, o := setup(t, documents(map[string][]string{
				"/self":  {"x" + fmt.Sprintf(optional, "/self"), cacheControl, hasESI},
				"/wide":  {strings.Repeat(fmt.Sprintf(optional, "/leaf"), 300), cacheControl, hasESI},
				"/leaf":  {"x", cacheControl},
				"/bomb":  {"x" + strings.Repeat(fmt.Sprintf(optional, "/bomb"), 20), cacheControl, hasESI},
				"/cycle": {"x" + include("/cycle"), cacheControl, hasESI},
			}, notFound), "ESI=true")
			equal(t, "levels", len(l.get("/self").body), 1+5)
			equal(t, "fragments", len(l.get("/wide").body), 256)
			if n := len(l.get("/bomb").body); n > 1+256 || n < 6 {
				t.Errorf("a page had %d documents", n)
			}
			if a := l.get("/cycle"); a.StatusCode != 502 {
				a.brokeOff()
			}
			if n := o.requests(); n > 6+257+257+6 {
				t.Errorf("%d requests at the origin", n)
			}
		})
	}
}

func TestClientThatLeavesEndsItsFragments(t *testing.T) {
	left := make(gate)
	l, o := setup(t, documents(map[string][]string{"/": {"a" + include("/slow"), forAnyone, hasESI}}, func(c *call) {
		c.hold(nil)
		left.open()
	}), "ESI=true", rules(t, "- {match: {path: /slow}, bypass: true}"))
	a := l.open("/").read("a")
	o.awaitRequests(2)
	must(t, a.Body.Close())
	receive(t, left)
}

func TestStoredMarkupOutlastsARestartButNotTheSetting(t *testing.T) {
	snapshot := "SNAPSHOT_DIR=" + t.TempDir()
	l, o := setup(t, documents(map[string][]string{"/part": {"part", forAnyone}}, func(c *call) {
		if c.Header.Get("Surrogate-Capability") == "" {
			c.reply(200, "inline", forAnyone)
		} else {
			c.reply(200, include("/part"), forAnyone, hasESI, `ETag: "1"`)
		}
	}), "ESI=true", snapshot)
	l.get("/", "Host: site").is(200, "MISS", "part")
	l.stop()
	l = start(t, o.URL, "ESI=true", snapshot)
	l.awaitOutput("snapshot loaded")
	l.get("/", "Host: site").is(200, "HIT", "part")
	l.stop()
	l = start(t, o.URL, snapshot)
	l.awaitOutput("snapshot loaded")
	l.get("/", "Host: site").is(200, "MISS", "inline")
}

func TestRulesCannotMakeAnAssembledPageMoreCacheable(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{
		"/private": {include("/me"), forAnyone, hasESI}, "/me": {"me", forOneUser},
		"/keyed": {include("/mine"), forAnyone, hasESI}, "/mine": {filler(500), forAnyone},
	}, notFound), "ESI=true", "COMPRESS=gzip", rules(t, `
- {match: {path: /mine}, key: {cookies: user}}
- match: {path: /private}
  response_headers: {set: {Cache-Control: "public, max-age=300", CDN-Cache-Control: max-age=300, X-A: 1}, remove: Cache-Status}
`))
	for _, outcome := range []string{"MISS", "HIT"} {
		l.get("/private").is(200, outcome, "me").has(forOneUser, "CDN-Cache-Control:", "X-A: 1", "Cache-Status:")
	}
	l.get("/keyed", "Cookie: user=ann")
	l.get("/keyed", "Cookie: user=ann", "Accept-Encoding: gzip").is(200, "HIT", filler(500)).has("Vary: Cookie", "Content-Length: 500")
}

func TestMarkupStaysHiddenFromSeveralRangesAndAfterA304(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{"/part": {"part", forAnyone}}, func(c *call) {
		switch {
		case c.URL.Path == "/forced":
			http.ServeContent(c.w, c.Request, "page.html", time.Time{}, strings.NewReader("a"+include("/part")))
		case c.Header.Get("If-None-Match") != "":
			c.head(304, "Surrogate-Control: max-age=60")
		default:
			c.reply(200, include("/part"), hasESI+", max-age=60", `ETag: "1"`)
		}
	}), "ESI=true", rules(t, "- {match: {path: /forced}, esi: force}"))
	l.get("/forced", "Range: bytes=0-5,7-").is(200, "PASS", "apart")
	l.get("/").is(200, "MISS", "part")
	l.advance(time.Minute)
	l.get("/").is(200, "MISS", "part")
	l.get("/").is(200, "HIT", "part")
}

func TestReplicasShareAPageAndItsFragments(t *testing.T) {
	p := setupPair(t, documents(map[string][]string{
		"/": {include("/part"), forAnyone, hasESI}, "/part": {"part", forAnyone},
	}, notFound), "ESI=true")
	p.a.get("/", site).is(200, "MISS", "part")
	p.redis.awaitKeys(entryKeys, 2)
	p.b.get("/", site).is(200, "HIT", "part").because("fleet")
	p.expectRequests(2)
}
