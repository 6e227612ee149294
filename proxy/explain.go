package proxy

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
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
	Bytes      int64    `json:"bytes"` // its charge against the budget
}

// Unstored describes a recent response that was not stored.
type Unstored struct {
	Key        string `json:"key"`
	Status     int    `json:"status,omitempty"`
	Reason     string `json:"reason"`
	Remedy     string `json:"remedy"`
	AgeSeconds int64  `json:"age_seconds"`
}

// Explanation is the answer of /explain.
type Explanation struct {
	URL      string     `json:"url"`
	Key      string     `json:"key"`
	Cached   bool       `json:"cached"`
	Summary  string     `json:"summary"`
	Variants []Entry    `json:"variants"`
	Unstored []Unstored `json:"not_stored"`
}

// maxExplained bounds an explanation's lists.
const maxExplained = 200

// Explain says what is stored for a URL, or why nothing is. It neither asks the
// upstream nor counts as a request.
func (p *Proxy) Explain(address string) (Explanation, error) {
	host, target, err := splitURL("url", address)
	if err != nil {
		return Explanation{}, err
	}
	now := p.now()
	selectors := p.selectURL(host, target)
	e := Explanation{URL: address, Key: selectors[len(selectors)-1].Target, Variants: []Entry{}, Unstored: []Unstored{}}
	if host != "" {
		scheme, _, _ := strings.Cut(strings.ToLower(address), ":")
		e.Key = string(keying.AppendKey(nil, scheme, host, e.Key))
	}
	for key, r := range p.store.Select(selectors...) {
		if r.Kind.Served() && len(e.Variants) < maxExplained {
			e.Variants = append(e.Variants, describe(key, r, now))
		}
		if e.Cached = e.Cached || r.Kind == store.Good; r.Kind != store.Good && len(e.Unstored) < maxExplained {
			e.Unstored = append(e.Unstored, Unstored{
				Key: readable(key), Status: int(r.Status), Reason: r.Reason.String(), Remedy: r.Reason.Remedy(),
				AgeSeconds: int64(r.Age(now).Seconds()),
			})
		}
	}
	slices.SortFunc(e.Variants, compareEntries)
	slices.SortStableFunc(e.Unstored, func(a, b Unstored) int { return cmp.Compare(a.AgeSeconds, b.AgeSeconds) })
	e.Summary = e.summarise()
	return e, nil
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
		noteLifetime.Minutes())
}

// readable puts a key's or a variant's facets on one line.
func readable(facets string) string {
	return strings.ReplaceAll(strings.TrimPrefix(facets, "\n"), "\n", " ")
}

func describe(key string, r *store.Response, now time.Time) Entry {
	age := r.Age(now)
	e := Entry{
		URL: keying.Split(key).URL, Key: readable(key), Vary: r.Vary, Variant: readable(r.Variant),
		Status: int(r.Status), State: "stale",
		ServedTo:   [...]string{rfc9111.Anonymous: "anonymous", rfc9111.WithCookie: "cookie", rfc9111.Authorized: "authorization"}[r.Audience],
		AgeSeconds: int64(age.Seconds()), TTLSeconds: int64((r.Lifetime - age.Truncate(time.Second)).Seconds()), TTLSource: r.Source.String(),
		Tags: slices.AppendSeq([]string{}, r.Tags.All()), BodyBytes: len(r.Body), Bytes: r.Size(),
	}
	if r.Kind == store.Negative {
		e.State = "negative"
	} else if r.Fresh(age) {
		e.State = "fresh"
	}
	return e
}

func compareEntries(a, b Entry) int {
	return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Variant, b.Variant))
}

// EntryQuery asks for a page of stored responses.
type EntryQuery struct {
	Prefix, Tag string // either may be empty
	Cursor      string // the Next of the page before
	Limit       int
}

// EntryPage is the answer of /entries.
type EntryPage struct {
	Entries []Entry `json:"entries"`
	Total   int     `json:"total"`          // matches on all pages
	Next    string  `json:"next,omitempty"` // absent on the last page
}

// Entries lists stored responses in the order of their keys. A response that
// stays stored appears on exactly one page, whatever else comes and goes.
func (p *Proxy) Entries(q EntryQuery) (EntryPage, error) {
	sel := store.Selector{Tag: q.Tag}
	after, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	if err != nil {
		return EntryPage{}, errors.New("cursor is not the next of an earlier page")
	}
	if q.Limit < 1 {
		return EntryPage{}, errors.New("limit must be at least 1")
	}
	if q.Prefix != "" {
		if sel.Host, sel.Prefix, err = splitURL("prefix", q.Prefix); err != nil {
			return EntryPage{}, err
		}
	}

	type match struct {
		position, key string
		r             *store.Response
	}
	var first []match // sorted and cut back whenever it holds two pages
	cut := func() {
		slices.SortFunc(first, func(a, b match) int { return cmp.Compare(a.position, b.position) })
		first = first[:min(len(first), q.Limit+1)]
	}
	page := EntryPage{Entries: []Entry{}}
	for key, r := range p.store.Select(sel) {
		if !r.Kind.Served() {
			continue
		}
		page.Total++
		if position := key + "\x00" + r.Vary + r.Variant + "\x00" + r.Kind.String(); position > string(after) {
			if first = append(first, match{position, key, r}); len(first) > 2*q.Limit+1 {
				cut()
			}
		}
	}
	if cut(); len(first) > q.Limit {
		first = first[:q.Limit]
		page.Next = base64.RawURLEncoding.EncodeToString([]byte(first[q.Limit-1].position))
	}
	now := p.now()
	for _, m := range first {
		page.Entries = append(page.Entries, describe(m.key, m.r, now))
	}
	return page, nil
}
