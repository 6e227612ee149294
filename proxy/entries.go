package proxy

import (
	"encoding/base64"
	"errors"

	"github.com/larder-cache/larder/proxy/internal/purge"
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

	found, now := p.store.Page(sel, string(after), q.Limit), p.now()
	page := EntryPage{Entries: []Entry{}, Total: found.Total, Next: base64.RawURLEncoding.EncodeToString([]byte(found.Next))}
	for _, o := range found.Objects {
		page.Entries = append(page.Entries, p.describe(o, now))
	}
	return page, nil
}
