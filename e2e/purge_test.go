package e2e

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

// taggedAsAsked answers with the fields that the request lists in X-Reply.
func taggedAsAsked(c *call) { c.ok(append([]string{fresh}, c.Header.Values("X-Reply")...)...) }

// survivors returns those of the URLs, written without a scheme, that are fresh hits.
func (l *larder) survivors(urls ...string) string {
	var left []string
	for _, address := range urls {
		host, path, _ := strings.Cut(address, "/")
		if l.get("/"+path, "Host: "+host, "X-Reply: Surrogate-Key: "+strings.ReplaceAll(path, "/", " ")).Header.Get("X-Cache") == "HIT" {
			left = append(left, address)
		}
	}
	return strings.Join(left, " ")
}

func TestPurgeSelectors(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	pages := strings.Fields("a/node1 a/node1?q a/node12 a/x/node1 b/node1")
	l.survivors(pages...)
	for query, left := range map[string]string{
		"url=/node1":              "a/node1?q a/node12 a/x/node1",
		"url=https://A/node1":     "a/node1?q a/node12 a/x/node1 b/node1",
		"url=/node1?q&url=/node2": "a/node1 a/node12 a/x/node1 b/node1",
		"prefix=/node1":           "a/x/node1",
		"prefix=http://b/":        "a/node1 a/node1?q a/node12 a/x/node1",
		"host=a":                  "b/node1",
		"tag=node1":               "a/node1?q a/node12",
		"tag=x&host=b":            "a/node1 a/node1?q a/node12",
		"all=true":                "",
	} {
		for _, mode := range []string{"", "&soft=true"} {
			equal(t, "purged by "+query+mode, l.purge(query+mode), len(pages)-len(strings.Fields(left)))
			equal(t, "left by "+query+mode, l.survivors(pages...), left)
		}
	}
	for _, body := range []string{"tag=x&url=%2Fnode12", `{"tag": "x", "url": ["/node12"], "soft": false}`} {
		l.admin("POST", "/purge", body).was(200, "")
		equal(t, "left by "+body, l.survivors(pages...), "a/node1 a/node1?q b/node1")
	}
}

func TestURLPurgeReachesVariantsNegativeEntriesAndMarkers(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		switch c.URL.Path {
		case "/failing":
			c.reply(503, fmt.Sprint("v", c.n))
		case "/private":
			c.ok("Cache-Control: private")
		default:
			c.ok(fresh, "Vary: X-Theme")
		}
	}, "NEGATIVE_TTL=1m")
	l.get("/café", "X-Theme: light")
	l.get("/café", "X-Theme: dark")
	equal(t, "variants purged", l.purge("url="+url.QueryEscape("/café")), 2)
	l.get("/café", "X-Theme: light").is(200, "MISS", "v3")

	l.get("/failing")
	l.get("/failing", "Cookie: user=1")
	equal(t, "negative entries purged", l.purge("url=/failing"), 2)
	l.get("/failing").is(503, "MISS", "v3")

	l.get("/private")
	l.get("/private", "Cookie: user=1")
	equal(t, "markers", len(l.explain("/private").Unstored), 2)
	l.purge("url=/private")
	equal(t, "markers after the purge", len(l.explain("/private").Unstored), 0)
}

func TestSoftPurgeKeepsTheCopyForRevalidationAndErrors(t *testing.T) {
	l, o := setup(t, func(c *call) {
		switch c.n {
		case 1:
			c.ok(fresh, `ETag: "1"`)
		case 2:
			c.head(304, fresh, `ETag: "1"`)
		default:
			c.reply(500, "broken")
		}
	})
	l.get("/")
	l.purge("url=/&soft=true")
	l.get("/").is(200, "MISS", "v1")
	equal(t, "validator", o.lastRequest().Header.Get("If-None-Match"), `"1"`)
	l.get("/").is(200, "HIT", "v1")
	l.purge("url=/&soft=true")
	l.get("/").is(200, "STALE", "v1")
	l.purge("url=/")
	l.get("/").is(500, "MISS", "broken")
}

func TestEveryTagFieldIsReadAndHidden(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	for _, name := range strings.Fields("Surrogate-Key Cache-Tag Cache-Tags X-Cache-Tags xkey X-Magento-Tags Purge-Cache-Tags") {
		for _, tag := range []string{"a", "b", "c", "node12"} {
			for _, xCache := range []string{"MISS", "HIT"} {
				l.get("/", "X-Reply: "+name+": a,b c", "X-Reply: "+name+": node12").was(200, xCache).has(name + ":")
			}
			equal(t, "purged by near misses", l.purge("tag=node1&tag=A"), 0)
			equal(t, name+" "+tag, l.purge("tag="+tag), 1)
		}
	}
}

func TestCacheGroups(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	const groups, invalidation = `Cache-Groups: "scripts", "a, b"`, `X-Reply: Cache-Group-Invalidation: "scripts"`
	l.get("/", "Host: a", "X-Reply: "+groups).has(groups)
	l.get("/", "Host: b", "X-Reply: "+groups)
	l.get("/safe", "Host: a", invalidation)
	equal(t, "left by a GET", l.survivors("a/", "b/"), "a/ b/")
	l.do("POST", "/edit", "", "Host: a", invalidation)
	equal(t, "left by a POST", l.survivors("a/", "b/"), "b/")
	equal(t, "purged by a group's name", l.purge("tag=a,+b"), 1)
}

func numberedTags(prefix string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, " %s%d", prefix, i+1)
	}
	return b.String()
}

func TestResponsePastATagLimitGoesUnstored(t *testing.T) {
	longest := strings.Repeat("x", 1024)
	fields := map[string]string{
		"/most": "xkey:" + numberedTags("t", 4096), "/more": "xkey:" + numberedTags("t", 4097),
		"/longest": "xkey: " + longest, "/longer": "xkey: x" + longest, "/malformed": `Cache-Groups: "open`,
	}
	l, _ := setup(t, func(c *call) { c.ok(fresh, fields[c.URL.Path]) })
	for path, lastTag := range map[string]string{"/most": "t4096", "/longest": longest} {
		l.get(path).is(200, "MISS", "v1")
		equal(t, "purged by the last tag of "+path, l.purge("tag="+lastTag), 1)
	}
	for _, path := range []string{"/more", "/longer", "/malformed"} {
		l.get(path).is(200, "PASS", "v1").because("too-many-tags").has("xkey:")
		l.get(path).is(200, "PASS", "v2")
	}
}

// liveHeap is the size of Larder's heap after collection. It needs PPROF=true.
func (l *larder) liveHeap() (bytes int64) {
	l.t.Helper()
	l.admin("GET", "/debug/pprof/heap?gc=1", "") // pools take two collections to empty
	_, figure, _ := strings.Cut(l.admin("GET", "/debug/pprof/heap?gc=1&debug=1", "").body, "# HeapAlloc = ")
	_, err := fmt.Sscan(figure, &bytes)
	must(l.t, err)
	return bytes
}

func TestIndexesAreChargedAndShrink(t *testing.T) {
	const budget, tags = 16 << 20, 1000
	l, _ := setup(t, func(c *call) { c.ok(fresh, "xkey:"+numberedTags(c.URL.Path+"-", tags)) }, "CACHE_SIZE=16MiB", "PPROF=true")
	l.get("/0")
	if charged, text := l.stats().Bytes, len(numberedTags("/0-", tags)); charged < int64(text+24*tags) {
		t.Errorf("%d bytes are charged for %d tags of %d bytes", charged, tags, text)
	}
	empty := l.liveHeap()
	for i := range 800 { // about three budgets
		l.get(fmt.Sprint("/", i))
	}
	s := l.stats()
	if grown := l.liveHeap() - empty; s.Evictions+s.Rejections == 0 || s.Bytes > budget || grown > budget*5/4 {
		t.Errorf("the heap grew by %d bytes with %+v", grown, s)
	}
	equal(t, "purged", int64(l.purge("all=true")), s.Entries)
	equal(t, "bytes after the purge", l.stats().Bytes, 0)
	if grown := l.liveHeap() - empty; grown > budget/8 {
		t.Errorf("the heap is still %d bytes larger than when empty", grown)
	}
}

func TestSteadyPurgingOfOtherKeysDoesNotStopFills(t *testing.T) {
	head, tail := make(gate), make(gate)
	l, o := setup(t, func(c *call) {
		c.hold(head)
		c.head(200, fresh, "Surrogate-Key: node12")
		c.send("a")
		c.hold(tail)
		c.send("b")
	})
	purgeOthers := func() {
		for i := range 500 {
			l.purge(fmt.Sprintf("url=/other/%d&tag=node1&prefix=/other&host=other&soft=%t", i, i%2 == 0))
		}
	}
	first := later(func() *answer { return l.open("/page") })
	o.awaitRequests(1)
	purgeOthers()
	head.open()
	a := receive(t, first).read("a")
	purgeOthers()
	joined := l.open("/page")
	tail.open()
	a.finish().is(200, "MISS", "b")
	joined.finish().is(200, "HIT", "ab")
	l.advance(time.Second)
	l.get("/page").is(200, "HIT", "ab")
	o.expectRequests(1)
}

func TestPathStandsForEveryQuery(t *testing.T) {
	l, _ := setup(t, cacheable)
	for _, target := range []string{"/a?x=1", "/a?y=2", "/ab", "/a/b", "/b", "/b?x=1"} {
		l.get(target).was(200, "MISS")
	}
	contains(t, "explanation", l.admin("GET", "/explain?url=/a", "").body, "with another query are stored")
	equal(t, "variants", len(decode[proxy.Explanation](l.admin("GET", "/explain?path=/a", "")).Variants), 2)
	contains(t, "error", l.admin("POST", "/purge?path=/a%3Fx=1", "").was(400, "").body, "must have no query")
	equal(t, "purged on another host", l.purge("path=http://other.test/a"), 0)
	equal(t, "purged", l.purge("path=/a"), 2)
	cli := newOperator(t, l.adminAddr)
	cli.run("explain --path /b", 0, "Stored in 2 variants")
	cli.run("purge --path "+l.url+"/b", 0, "Purged 2")
	l.get("/ab").was(200, "HIT")
	l.get("/a/b").was(200, "HIT")
}
