package cache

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

// EntryPage is a part of the stored responses.
type EntryPage struct {
	Entries []Entry
	Total   int    // the matches on all pages
	Next    string // empty on the last page
}

// Entries lists stored responses in the order of their keys. A response that
// stays stored appears on exactly one page, whatever else comes and goes.
func (c *Cache) Entries(q EntryQuery) (EntryPage, error) {
	sel := purge.Selector{Tag: q.Tag}
	after, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	if err != nil {
		return EntryPage{}, errors.New("cursor is not the next of an earlier page")
	}
	if q.Limit < 1 {
		return EntryPage{}, errors.New("limit must be at least 1")
	}
	if q.Prefix != "" {
		sel.Host, sel.Prefix, err = SplitURL("prefix", q.Prefix)
		if err != nil {
			return EntryPage{}, err
		}
	}

	found, now := c.store.Page(sel, string(after), q.Limit), c.now()
	page := EntryPage{Total: found.Total, Next: base64.RawURLEncoding.EncodeToString([]byte(found.Next))}
	for _, o := range found.Objects {
		page.Entries = append(page.Entries, c.describe(o, now))
	}
	return page, nil
}
