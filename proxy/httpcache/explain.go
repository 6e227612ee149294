package httpcache

import (
	"fmt"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Explanation says what is stored for a URL, or why nothing is.
type Explanation struct {
	Cached  bool
	Summary string // in a sentence or two, with a remedy if nothing is stored
	// Reason is why the latest response was not stored, as Cache-Status gives it in its detail.
	Reason  string
	Entries []Entry
}

// Entry describes a stored response.
type Entry struct {
	Key      string // the URL and whatever else separates the entry, with secrets as digests
	Variant  string // the request's values for the fields in the response's Vary
	Status   int
	State    string // fresh, stale or negative
	Age, TTL time.Duration
	Tags     []string
	Length   int // of the body
}

// Explain says what is stored for a URL, or for a path on every host. It fetches nothing, and
// does not count as a request.
func (c *Cache) Explain(url string) (Explanation, error) {
	found, err := c.cache.ExplainURL(url)
	if err != nil {
		return Explanation{}, fmt.Errorf("httpcache: %w", err)
	}
	e := Explanation{Cached: found.Cached, Summary: found.Summary}
	if len(found.Unstored) > 0 {
		e.Reason = found.Unstored[0].Reason
	}
	for _, v := range found.Variants {
		e.Entries = append(e.Entries, Entry{
			Key: v.Key, Variant: v.Variant, Status: v.Status, State: v.State, Tags: v.Tags, Length: v.BodyBytes,
			Age: time.Duration(v.AgeSeconds) * time.Second, TTL: time.Duration(v.TTLSeconds) * time.Second,
		})
	}
	return e, nil
}

// sources name the options from which lifetimes come.
var sources = cache.Sources{DefaultTTL: "Options.DefaultTTL", MaxTTL: "Options.MaxTTL", NegativeTTL: "Options.NegativeTTL"}

// remedies replace those that speak of the proxy's settings and rules.
var remedies = map[vocab.Reason]string{
	vocab.Method:              "Only GET and HEAD are cached.",
	vocab.RequestBody:         "The request has a body, which is not part of the key. Send it without one.",
	vocab.RuleBypass:          "The request's Connection names another field, which a proxy behind the cache would drop.",
	vocab.Cookie:              "The request has a cookie or an API key, and the response does not say that it is for everyone. Send public with max-age only if it shows nothing of any user. For a client that acts for one user, set Options.Private.",
	vocab.Authorization:       "The request has Authorization. Send Cache-Control: public with max-age only if anyone may see the response. For a client that acts for one user, set Options.Private.",
	vocab.Private:             "The response has Cache-Control: private, which is right for a user's own page. For a client that acts for one user, set Options.Private.",
	vocab.SetCookie:           "The response has Set-Cookie. Stop setting the cookie in this response, or set it outside the cache.",
	vocab.NoFreshness:         "The response does not say how long it is fresh. Send Cache-Control: max-age, or set Options.DefaultTTL, which covers only requests without credentials.",
	vocab.TooLarge:            "The body is larger than an eighth of Options.Size. Raise that. A body of any size is stored in slices if it has a Content-Length, Accept-Ranges: bytes, a strong ETag or Last-Modified, and no Content-Encoding.",
	vocab.TooSlow:             "The body did not end within Options.Timeout, or ten times that if it had a Content-Length. Send a length, or raise the timeout.",
	vocab.NoMemory:            "Too many large responses were in flight to hold another. Raise Options.Size.",
	vocab.NotAdmitted:         "The cache is full of responses that are asked for more often. Raise Options.Size.",
	vocab.UpstreamError:       "The response is a 5xx, which is kept only for Options.NegativeTTL.",
	vocab.UpstreamUnreachable: "The fetch ended in an error, which is not remembered.",
	vocab.UpstreamTimeout:     "The fetch had no answer within Options.Timeout, and its caller had gone.",
	vocab.Overloaded:          "Too many requests were waiting for one fetch.",
	vocab.Loop:                "The request came back to the same cache.",
}
