package rfc9111

import (
	"strings"
	"testing"
)

const page = cc + "public, max-age=600"

func TestCombinationIsAsCacheableAsItsLeastCacheablePart(t *testing.T) {
	for part, want := range map[string]string{
		cc + "public, max-age=60":                            "public, max-age=50, s-maxage=50",
		cc + "max-age=0, s-maxage=60":                        "max-age=0, s-maxage=50",
		cc + "max-age=60":                                    "max-age=50",
		"Expires: " + at(30*sec):                             "max-age=20",
		"Last-Modified: " + at(-9000*sec):                    "max-age=0",
		cc + "max-age=5":                                     "max-age=0",
		cc + "private, max-age=60":                           "private, max-age=50",
		cc + "no-store|CDN-Cache-Control: max-age=60":        "private, no-store",
		cc + "public, no-cache":                              "public, max-age=0, s-maxage=0, must-revalidate",
		cc + "max-age=60, must-revalidate":                   "private, max-age=50, must-revalidate",
		page + "|CDN-Cache-Control: max-age=20":              "public, max-age=590, s-maxage=10",
		page + "|Surrogate-Control: no-store":                "private, max-age=590",
		cc + "public, max-age=60, no-transform, immutable":   "public, max-age=50, s-maxage=50, no-transform",
		cc + "public, max-age=60, stale-while-revalidate=99": "public, max-age=50, s-maxage=50",
	} {
		var c Combination
		c.Add(header(page), 0, now)
		c.Add(header(part), 10*sec, now)
		if got := c.Apply(header(page), now).Joined("Cache-Control"); got != want {
			t.Errorf("%s: got %q; want %q", part, got, want)
		}
	}
}

func TestCombinationReplacesEveryFieldThatCachesRead(t *testing.T) {
	h := header(page + "|Vary: A|X-Kept: 1|Example-CDN-Cache-Control: max-age=9|Surrogate-Control: max-age=9|Expires: 0|ETag: \"1\"|Last-Modified: 0|Age: 1")
	var c Combination
	c.Add(h, 0, now)
	c.Add(header("Vary: a, Cookie"), 0, now)
	c.AddUnknown()
	got := strings.ReplaceAll(string(c.Apply(h, now).AppendTo(nil)), "\r\n", "|")
	if want := "X-Kept: 1|Date: " + at(0) + "|Cache-Control: private, no-store|Vary: A, Cookie|"; got != want {
		t.Errorf("got %s; want %s", got, want)
	}
}
