package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

var prose = strings.Repeat("The same few words, over and over. ", 3000)

const compressAll = "COMPRESS=zstd,br,gzip"

func TestEachCodingIsMadeOnceAndSurvivesRevalidation(t *testing.T) {
	need(t, "curl", "apt-get install curl")
	l, o := setup(t, func(c *call) {
		if c.Header.Get("If-None-Match") == `"a"` {
			c.head(304, "X-Revalidated: yes")
		} else {
			c.reply(200, prose, fresh, `ETag: "a"`, "Content-Type: text/html; charset=utf-8")
		}
	}, compressAll)
	l.get("/").is(200, "MISS", prose).has(`ETag: "a"`, "Vary: Accept-Encoding", "Content-Encoding:")
	for _, revalidated := range []string{"", "yes"} {
		for accept, want := range map[string]string{
			"gzip": "gzip", "gzip, br": "br", "gzip, deflate, br, zstd": "zstd", "zstd;q=0.1, gzip": "gzip", "*, zstd;q=0": "br",
		} {
			for _, a := range crowd(5, func(int) *answer { return l.get("/", "Accept-Encoding: "+accept) })() {
				a.has("Content-Encoding: "+want, `ETag: W/"a"`, "Vary: Accept-Encoding", "X-Revalidated: "+revalidated)
				equal(t, "smaller", len(a.body) < len(prose)/10, true)
			}
			equal(t, "decoded by curl", shell(t, fmt.Sprintf("curl -sS --compressed -H 'Accept-Encoding: %s' %s", accept, l.url)), prose)
		}
		l.get("/", "Accept-Encoding: gzip", `If-None-Match: W/"a"`).is(304, "HIT", "").has("Vary: Accept-Encoding")
		l.get("/", "Accept-Encoding: gzip;q=0, deflate").is(200, "HIT", prose)
		l.get("/", "Accept-Encoding: gzip", "Cache-Control: no-transform").is(200, "HIT", prose)
		l.get("/", "Accept-Encoding: gzip", "Range: bytes=5-", `If-Range: "a"`).was(200, "HIT") // never a part of other bytes
		l.advance(time.Minute)
	}
	contains(t, "metrics", l.admin("GET", "/metrics", "").body, "larder_compressions_total 3\n")
	o.expectRequests(2)
	equal(t, "purged", l.purge("url=/"), 1)
	equal(t, "bytes", l.stats().Bytes, 0)
}

func TestWhatIsNotCompressed(t *testing.T) {
	const text = "Content-Type: text/plain"
	for name, tc := range map[string]struct {
		setting, body string
		fields        []string
	}{
		"switched off": {"", prose, []string{fresh, text}},
		"no-transform": {compressAll, prose, []string{fresh + ", no-transform", text}},
		"an image":     {compressAll, prose, []string{fresh, "Content-Type: image/png"}},
		"encoded":      {compressAll, prose, []string{fresh, text, "Content-Encoding: own"}},
		"private":      {compressAll, prose, []string{"Cache-Control: private", text}},
		"tiny":         {compressAll, "small", []string{fresh, text}},
		"noise":        {compressAll, noise(5000), []string{fresh, text}},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := setup(t, func(c *call) { c.reply(200, tc.body, tc.fields...) }, tc.setting)
			for range 2 {
				equal(t, "body is as sent", l.get("/", "Accept-Encoding: gzip").body == tc.body, true)
			}
		})
	}
}

func TestResumedDownloadNeverContinuesInAnotherCoding(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.reply(200, prose, fresh, "Content-Type: text/csv", "Last-Modified: "+modified, "Accept-Ranges: bytes")
	}, compressAll)
	l.get("/").is(200, "MISS", prose).has("Accept-Ranges: bytes")
	l.get("/", "Accept-Encoding: gzip", "Range: bytes=100-", "If-Range: "+modified).was(200, "HIT").has("Content-Encoding: gzip", "Accept-Ranges:")
	l.get("/", "Accept-Encoding: identity", "Range: bytes=100-", "If-Range: "+modified).is(206, "HIT", prose[100:])
}
