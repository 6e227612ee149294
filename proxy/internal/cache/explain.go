package cache

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Entry describes a stored response.
type Entry struct {
	URL     string `json:"url"`
	Key     string `json:"key"`               // the URL and whatever else is in the fingerprint
	Vary    string `json:"vary,omitempty"`    // the request fields that choose a variant
	Variant string `json:"variant,omitempty"` // their values
	Status  int    `json:"status"`
	State   string `json:"state"` // fresh, stale or negative
	// ServedTo is the strictest requests it answers: anonymous, cookie or authorization.
	ServedTo   string   `json:"served_to"`
	AgeSeconds int64    `json:"age_seconds"`
	TTLSeconds int64    `json:"ttl_seconds"` // negative once stale
	TTLSource  string   `json:"ttl_source"`
	Tags       []string `json:"tags"`
	BodyBytes  int      `json:"body_bytes"`
	Bytes      int64    `json:"bytes"`               // its charge against the budget
	DiskOnly   bool     `json:"disk_only,omitempty"` // it is not in memory
	// SliceBytes is present if the body is stored in slices, and is how much of it memory has.
	SliceBytes *int64 `json:"slice_bytes,omitempty"`
}

// Unstored describes a recent response that was not stored.
type Unstored struct {
	Key        string `json:"key"`
	Status     int    `json:"status,omitempty"`
	Reason     string `json:"reason"`
	Remedy     string `json:"remedy"`
	AgeSeconds int64  `json:"age_seconds"`
}

// Explanation says what is stored for a URL, or why nothing is.
type Explanation struct {
	Key      string
	Cached   bool
	Summary  string
	Variants []Entry
	Unstored []Unstored // the latest first
}

// maxExplained bounds an explanation's lists.
const maxExplained = 200

// ExplainURL says what is stored for a URL, or why nothing is. It neither asks the
// upstream nor counts as a request.
func (c *Cache) ExplainURL(address string) (Explanation, error) {
	host, target, err := SplitURL("url", address)
	if err != nil {
		return Explanation{}, err
	}
	return c.explain(address, host, target, c.opts.Policies.SelectURL(host, target)), nil
}

// Explain is ExplainURL for a user who can go on to ExplainPath. It says when that would find more.
func (c *Cache) Explain(address string) (Explanation, error) {
	e, err := c.ExplainURL(address)
	if err != nil {
		return e, err
	}
	host, target, _ := SplitURL("url", address)
	if path := message.PathOf(target); !e.Cached && c.holdsAny(purge.SelectPath(host, path)) {
		e.Summary += fmt.Sprintf(" Responses for %s with another query are stored: ask for it as a path.", path)
	}
	return e, nil
}

// ExplainPath is Explain for a URL or path with any query.
func (c *Cache) ExplainPath(address string) (Explanation, error) {
	host, path, err := splitPath(address)
	if err != nil {
		return Explanation{}, err
	}
	return c.explain(address, host, path, purge.SelectPath(host, path)), nil
}

func (c *Cache) holdsAny(selectors []purge.Selector) bool {
	for o := range c.store.Select(selectors...) {
		if o.Kind == store.Good {
			return true
		}
	}
	return false
}

// explain describes what the selectors pick.
func (c *Cache) explain(address, host, target string, selectors []purge.Selector) Explanation {
	now, policy := c.now(), c.opts.Policies.For(host, target)
	e := Explanation{Key: policy.Query.Apply(target)}
	if host != "" {
		scheme, _, _ := strings.Cut(strings.ToLower(address), ":")
		e.Key = string(keying.AppendKey(nil, scheme, host, e.Key))
	}
	for o := range c.store.Select(selectors...) {
		if o.Kind.Served() && len(e.Variants) < maxExplained {
			e.Variants = append(e.Variants, c.describe(o, now))
		}
		e.Cached = e.Cached || o.Kind == store.Good
		if o.Kind != store.Good && len(e.Unstored) < maxExplained {
			e.Unstored = append(e.Unstored, Unstored{
				Key: readable(o.Key), Status: int(o.Status), Reason: o.Reason.String(), Remedy: c.remedy(o.Reason),
				AgeSeconds: int64(o.Age(now).Seconds()),
			})
		}
	}
	slices.SortFunc(e.Variants, compareEntries)
	slices.SortStableFunc(e.Unstored, func(a, b Unstored) int { return cmp.Compare(a.AgeSeconds, b.AgeSeconds) })
	// A request that a rule bypasses leaves no note.
	if policy.Bypass {
		e.Unstored = slices.Insert(e.Unstored, 0, Unstored{Key: e.Key, Reason: vocab.RuleBypass.String(), Remedy: vocab.RuleBypass.Remedy()})
	}
	e.Summary = e.summarise()
	if len(policy.BypassCookies) > 0 {
		e.Summary += fmt.Sprintf(" Requests with a cookie in the rule's bypass_cookies (%s) always pass.", strings.Join(policy.BypassCookies, ","))
	}
	return e
}

func (e *Explanation) summarise() string {
	var good []Entry
	for _, v := range e.Variants {
		if v.State != "negative" {
			good = append(good, v)
		}
	}
	switch {
	case len(good) == 1 && good[0].State == "fresh":
		return fmt.Sprintf("Stored, and fresh for another %d s by %s.", good[0].TTLSeconds, good[0].TTLSource)
	case len(good) == 1:
		return fmt.Sprintf("Stored, but stale by %s: the next request refreshes it.", good[0].TTLSource)
	case len(good) > 1:
		return fmt.Sprintf("Stored in %d variants.", len(good))
	case len(e.Unstored) > 0:
		return fmt.Sprintf("Not stored (%s). %s", e.Unstored[0].Reason, e.Unstored[0].Remedy)
	}
	return fmt.Sprintf("Nothing is stored, and no response was refused in the last %.0f minutes. Request the URL with GET, then ask again.",
		engine.NoteLifetime.Minutes())
}

// readable puts a key's or a variant's facets on one line.
func readable(facets string) string {
	return strings.ReplaceAll(strings.TrimPrefix(facets, "\n"), "\n", " ")
}

// lifetimeSource names where a lifetime came from.
func (c *Cache) lifetimeSource(f rfc9111.Freshness) string {
	var name string
	switch sources := stamps.sourcesOf(f.Stamp); f.Source {
	case rfc9111.FromDefaultTTL:
		name = cmp.Or(sources.DefaultTTL, c.opts.Sources.DefaultTTL)
	case rfc9111.FromMaxTTL:
		name = cmp.Or(sources.MaxTTL, c.opts.Sources.MaxTTL)
	case rfc9111.FromNegativeTTL:
		name = cmp.Or(sources.NegativeTTL, c.opts.Sources.NegativeTTL)
	default:
	}
	return cmp.Or(name, f.Source.String())
}

// freshnessNow returns the lifetimes that the next request for a response would find it to have.
// Those that it was stored with stand in if it is not stored for a plain GET of its URL.
func (c *Cache) freshnessNow(o *store.Object) rfc9111.Freshness {
	url := keying.Split(o.Key)
	p := c.opts.Policies.For(url.Host, url.Target)
	_, identity, _ := identityOf(o.Key)
	if o.Stamp == p.Judge.Stamp || identity != p.Identity || strings.Contains(o.Key, "\nbody=") {
		return o.Freshness
	}
	readable := o
	if !o.OnDisk {
		readable = c.store.Current(o)
		defer readable.Release()
	}
	if readable == nil {
		return o.Freshness
	}
	f, usable := readable.FreshnessUnder(&p.Judge)
	if !usable {
		return rfc9111.Freshness{Audience: o.Audience}
	}
	return f
}

func (c *Cache) describe(o *store.Object, now time.Time) Entry {
	age, f := o.Age(now), c.freshnessNow(o)
	e := Entry{
		URL: keying.Split(o.Key).URL, Key: readable(o.Key), Vary: o.Vary, Variant: readable(o.Variant),
		Status: int(o.Status), State: "stale",
		ServedTo:   [...]string{rfc9111.Anonymous: "anonymous", rfc9111.WithCookie: "cookie", rfc9111.Authorized: "authorization"}[o.Audience],
		AgeSeconds: int64(age.Seconds()), TTLSeconds: int64((f.Lifetime - age.Truncate(time.Second)).Seconds()),
		TTLSource: c.lifetimeSource(f),
		Tags:      slices.AppendSeq([]string{}, o.Tags.All()), BodyBytes: int(o.Length()), Bytes: o.Size(),
	}
	if o.OnDisk {
		e.DiskOnly, e.Bytes = true, disk.EntrySize
	}
	if o.Slices != nil {
		e.SliceBytes = new(o.Slices.Bytes())
	}
	if o.Kind == store.Negative {
		e.State = "negative"
	} else if f.Fresh(age) {
		e.State = "fresh"
	}
	return e
}

func compareEntries(a, b Entry) int {
	return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Variant, b.Variant))
}
