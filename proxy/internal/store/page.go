package store

import (
	"cmp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// Page is a part of the responses that a selector picks, in the order of their keys.
type Page struct {
	Objects []*Object // not pinned, so their heads and bodies must not be read
	Total   int       // on all pages
	Next    string    // the position of the last object, or empty on the last page
}

// Page returns up to limit responses that come after a position, which is empty for
// the first page. The selector may name a host, a prefix and a tag. Blocks of keys
// that lie wholly within the host and prefix are counted without being read.
func (s *Store) Page(sel purge.Selector, after string, limit int) Page {
	s.Sweep() // so that the blocks' tallies count nothing that has expired
	b := pageBuilder{after: after, limit: limit}
	b.afterKey, _, _ = strings.Cut(after, "\x00")
	p := purge.Purge{Selectors: []purge.Selector{sel}}.Prepared()
	if sel.Tag == "" {
		s.pageByKeys(&p, &b)
	} else {
		for o := range s.covered(&p) {
			b.add(o)
		}
	}
	// A response on the disk is read only once it is known to be on the page.
	s.selectOnDisk(&p, func(_ disk.Ref, r *disk.Summary) {
		if b.beyond(r.Key) {
			b.total++
			return
		}
		b.add(&Object{Key: strings.Clone(r.Key), OnDisk: true, Extra: &Extra{Vary: strings.Clone(r.Vary), Variant: strings.Clone(r.Variant)}})
	})
	page := b.page()
	for i, o := range page.Objects {
		if o.OnDisk {
			page.Objects[i] = s.readListed(o)
		}
	}
	page.Objects = slices.DeleteFunc(page.Objects, func(o *Object) bool { return o == nil })
	return page
}

func (s *Store) readListed(listed *Object) *Object {
	ref := s.findOnDisk(listed)
	if !ref.Found() {
		return nil
	}
	return s.peekOnDisk(ref)
}

func (s *Store) pageByKeys(p *purge.Purge, b *pageBuilder) {
	scope := purge.NewScope(p.Selectors)
	for sp := range s.spans() {
		switch overlap := scope.Overlap(sp.stem(), sp.forwarded > 0); {
		case overlap == purge.NoKeys:
		case overlap == purge.AllKeys && (len(b.first) > b.limit || !sp.endsAfter(b.afterKey)):
			b.total += int(sp.served)
		default:
			for _, o := range s.within(sp) {
				if subject := o.Subject(); p.Covers(&subject) {
					b.add(o)
				}
			}
		}
	}
}

// pageBuilder keeps the first of the objects that it is given in any order.
type pageBuilder struct {
	after, afterKey string
	limit, total    int
	first           []*Object // sorted and cut back whenever it holds two pages
	lastKey         string    // once it has been cut back, no greater key is needed
}

// position is an object's place in the order of pages.
func (o *Object) position() string {
	return o.Key + "\x00" + o.Vary + o.Variant + "\x00" + o.Kind.String()
}

// beyond reports whether a key is known to be on another page.
func (b *pageBuilder) beyond(key string) bool {
	return key < b.afterKey || b.lastKey != "" && key > b.lastKey
}

func (b *pageBuilder) add(o *Object) {
	if !o.Kind.Served() {
		return
	}
	b.total++
	if b.beyond(o.Key) || o.Key == b.afterKey && o.position() <= b.after {
		return
	}
	b.first = append(b.first, o)
	if len(b.first)/2 > b.limit {
		b.cut()
	}
}

// cut keeps one object more than a page, which shows that there is another page.
func (b *pageBuilder) cut() {
	slices.SortFunc(b.first, func(x, y *Object) int {
		if x.Key != y.Key {
			return cmp.Compare(x.Key, y.Key)
		}
		return cmp.Compare(x.position(), y.position())
	})
	if len(b.first) > b.limit {
		b.first, b.lastKey = b.first[:b.limit+1], b.first[b.limit].Key
	}
}

func (b *pageBuilder) page() Page {
	b.cut()
	if len(b.first) <= b.limit {
		return Page{Objects: b.first, Total: b.total}
	}
	return Page{Objects: b.first[:b.limit], Total: b.total, Next: b.first[b.limit-1].position()}
}
