package proxy

import "github.com/larder-cache/larder/proxy/internal/cache"

// EntryQuery asks for a page of stored responses, by Prefix or Tag, from a Cursor on, up to a Limit.
type EntryQuery cache.EntryQuery

// EntryPage is the answer of /entries.
type EntryPage struct {
	Entries []Entry `json:"entries"`
	Total   int     `json:"total"`          // matches on all pages
	Next    string  `json:"next,omitempty"` // absent on the last page
}

// Entries lists stored responses in the order of their keys. A response that
// stays stored appears on exactly one page, whatever else comes and goes.
func (p *Proxy) Entries(q EntryQuery) (EntryPage, error) {
	page, err := p.cache.Entries(cache.EntryQuery(q))
	if err != nil {
		return EntryPage{}, err
	}
	return EntryPage{Entries: entries(page.Entries), Total: page.Total, Next: page.Next}, nil
}

// entries never returns nil, so that JSON has a list.
func entries(found []cache.Entry) []Entry {
	all := make([]Entry, len(found))
	for i, e := range found {
		all[i] = Entry(e)
	}
	return all
}
