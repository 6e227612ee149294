package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

const modified = "Wed, 01 Jan 2020 00:00:00 GMT"

func TestValidatorsAndRangesThatTheUpstreamIgnoresAreAppliedAndNeverStored(t *testing.T) {
	for name, tc := range map[string]struct {
		fields []string
		status int
		body   string
		has    string
	}{
		"ETag matches":        {[]string{`If-None-Match: "x", W/"a"`}, 304, "", `ETag: "a"`},
		"ETag differs":        {[]string{`If-None-Match: "x"`, "If-Modified-Since: " + modified}, 200, "0123456789", `ETag: "a"`},
		"not modified":        {[]string{"If-Modified-Since: " + modified}, 304, "", "Content-Type:"},
		"If-Match fails":      {[]string{`If-Match: "x"`}, 412, "", "Cache-Control:"},
		"range":               {[]string{"Range: bytes=2-4"}, 206, "234", "Content-Range: bytes 2-4/10"},
		"suffix":              {[]string{"Range: bytes=-3"}, 206, "789", "Content-Range: bytes 7-9/10"},
		"open-ended":          {[]string{"Range: bytes=8-"}, 206, "89", "Content-Range: bytes 8-9/10"},
		"past the end":        {[]string{"Range: bytes=10-"}, 416, "", "Content-Range: bytes */10"},
		"several":             {[]string{"Range: bytes=0-1,4-5"}, 200, "0123456789", "Content-Range:"},
		"If-Range matches":    {[]string{"Range: bytes=0-0", `If-Range: "a"`}, 206, "0", "Content-Length: 1"},
		"If-Range by date":    {[]string{"Range: bytes=0-0", "If-Range: " + modified}, 206, "0", "Content-Length: 1"},
		"If-Range is too old": {[]string{"Range: bytes=0-0", `If-Range: "x"`}, 200, "0123456789", "Content-Range:"},
	} {
		t.Run(name, func(t *testing.T) {
			l, o := setup(t, func(c *call) {
				if c.URL.Path == "/sized" {
					c.w.Header().Set("Content-Length", "10")
				}
				c.head(200, fresh, `ETag: "a"`, "Last-Modified: "+modified, "Content-Type: text/plain")
				c.send("")
				c.send("0123456789")
			})
			for _, path := range []string{"/sized", "/chunked"} {
				l.get(path, tc.fields...).is(tc.status, "MISS", tc.body).has(tc.has)
				for _, field := range tc.fields {
					name, value, _ := strings.Cut(field, ": ")
					equal(t, name+" at the origin", o.lastRequest().Header.Get(name), value)
				}
				l.get(path).is(200, "HIT", "0123456789")
				l.get(path, tc.fields...).is(tc.status, "HIT", tc.body).has(tc.has)
			}
			o.expectRequests(2)
		})
	}
}

func TestValidatorsAndRangesReachTheUpstreamOnAPass(t *testing.T) {
	l, o := setup(t, func(c *call) {
		addFields(c.w.Header(), []string{"Cache-Control: private", `ETag: "a"`})
		http.ServeContent(c.w, c.Request, "", time.Time{}, strings.NewReader("0123456789"))
	})
	l.get("/first", `If-None-Match: "a"`).is(304, "PASS", "")
	l.get("/", "Range: bytes=1-2").is(206, "PASS", "12")
	o.expectRequests(2)
	l.get("/", "Range: bytes=3-4").is(206, "PASS", "34").because("private")
	equal(t, "Range", o.lastRequest().Header.Get("Range"), "bytes=3-4")
	l.get("/", `If-None-Match: "a"`).is(304, "PASS", "")
	equal(t, "If-None-Match", o.lastRequest().Header.Get("If-None-Match"), `"a"`)
}
