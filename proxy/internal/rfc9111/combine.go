package rfc9111

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Combination is what caches further on may do with a response that is made of
// several: no more than with any one of them. The zero value has no parts yet.
type Combination struct {
	parts                            int
	noStore, private, mustRevalidate bool
	noTransform                      bool
	public, shared                   int // how many parts say public, and how many say public or s-maxage
	maxAge, sMaxAge                  time.Duration
	vary                             []string
}

// Add takes in a part that has this header and age. One that states no lifetime
// counts as having none.
func (c *Combination) Add(h message.Header, age time.Duration, now time.Time) {
	d, date := cacheControlDirectives(h), dateOf(h, now)
	sMaxAge, _ := explicitLifetime(&d, h, date)
	if d.public || d.sMaxAge.set {
		c.shared++
	}
	d.sMaxAge = delta{}
	maxAge, _ := explicitLifetime(&d, h, date)
	if targeted := responseDirectives(h); targeted.targeted != FromNowhere { // Apply removes targeted fields, so their limits count here.
		lifetime, _ := explicitLifetime(&targeted, h, date)
		sMaxAge = min(sMaxAge, lifetime)
		d.private = d.private || targeted.private || targeted.noStore
	}

	c.parts++
	if c.parts == 1 {
		c.maxAge, c.sMaxAge = maxDelta, maxDelta
	}
	c.maxAge, c.sMaxAge = min(c.maxAge, maxAge-age), min(c.sMaxAge, sMaxAge-age)
	c.noStore, c.private = c.noStore || d.noStore, c.private || d.private
	c.mustRevalidate = c.mustRevalidate || d.mustRevalidate || d.proxyRevalidate || d.noCache
	c.noTransform = c.noTransform || h.Lists("Cache-Control", "no-transform") || h.Lists("CDN-Cache-Control", "no-transform")
	if d.public {
		c.public++
	}
	c.AddVary(slices.Collect(h.List("Vary"))...)
}

// AddVary takes in request fields that a part depends on.
func (c *Combination) AddVary(names ...string) {
	for _, name := range names {
		if !slices.ContainsFunc(c.vary, message.Field{Name: name}.Is) {
			c.vary = append(c.vary, name)
		}
	}
}

// Personal reports whether a part is private, or depends on credentials.
func (c *Combination) Personal() bool {
	return c.private || slices.ContainsFunc(c.vary, func(name string) bool {
		f := message.Field{Name: name}
		return f.IsAny("Cookie", "Authorization") || IsAPIKey(f)
	})
}

// AddUnknown takes in a part whose header has not arrived, and may forbid everything.
func (c *Combination) AddUnknown() { c.noStore, c.private = true, true }

// Apply returns a copy of the first part's header in which the combination's fields
// have replaced all that say how it may be cached or validated.
func (c *Combination) Apply(h message.Header, now time.Time) message.Header {
	directives := c.cacheControl()
	if c.noTransform {
		directives += ", no-transform"
	}
	if h.Lists("Cache-Control", "no-store") && !h.Lists("Cache-Control", "public") { // No combination is stricter than this header.
		directives = h.Joined("Cache-Control")
	}
	h = slices.DeleteFunc(slices.Clone(h), func(f message.Field) bool {
		return strings.HasSuffix(strings.ToLower(f.Name), "cache-control") || // This includes the targeted fields of RFC 9213.
			f.IsAny("Surrogate-Control", "Edge-Control", "X-Accel-Expires", "Expires", "Age", "Date", "Vary", "ETag", "Last-Modified")
	})
	h = append(h, message.DateField(now), message.Field{Name: "Cache-Control", Value: directives})
	if len(c.vary) > 0 {
		h = append(h, message.Field{Name: "Vary", Value: strings.Join(c.vary, ", ")})
	}
	return h
}

func (c *Combination) cacheControl() string {
	seconds := func(d time.Duration) string { return strconv.FormatInt(int64(max(d, 0)/time.Second), 10) }
	var text string
	switch {
	case c.noStore:
		return "private, no-store"
	case c.private, c.shared < c.parts && c.mustRevalidate: // must-revalidate alone would open it to requests with Authorization
		text = "private, max-age=" + seconds(c.maxAge)
	case c.shared < c.parts:
		text = "max-age=" + seconds(min(c.maxAge, c.sMaxAge))
	default:
		text = "max-age=" + seconds(c.maxAge) + ", s-maxage=" + seconds(c.sMaxAge)
		if c.public == c.parts {
			text = "public, " + text
		}
	}
	if c.mustRevalidate {
		text += ", must-revalidate"
	}
	return text
}
