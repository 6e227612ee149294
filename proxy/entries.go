package proxy

import (
	"cmp"
	"encoding/base64"
	"errors"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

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
	sel := purge.Selector{Tag: q.Tag}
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
		position string
		o        *store.Object
	}
	var first []match // sorted and cut back whenever it holds two pages
	cut := func() {
		slices.SortFunc(first, func(a, b match) int { return cmp.Compare(a.position, b.position) })
		first = first[:min(len(first), q.Limit+1)]
	}
	page := EntryPage{Entries: []Entry{}}
	for o := range p.store.Select(sel) {
		if !o.Kind.Served() {
			continue
		}
		page.Total++
		if position := o.Key + "\x00" + o.Vary + o.Variant + "\x00" + o.Kind.String(); position > string(after) {
			if first = append(first, match{position, o}); len(first) > 2*q.Limit+1 {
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
		page.Entries = append(page.Entries, p.describe(m.o, now))
	}
	return page, nil
}
