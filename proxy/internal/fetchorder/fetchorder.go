// Package fetchorder keeps an older response from following a newer one. Several fetches
// of one variant can be in flight, as under a pass marker or after a purge, and they end
// in any order. The one that was sent last is taken to have the newest response.
package fetchorder

import (
	"hash/maphash"
	"slices"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/store"
)

// Table lists the fetches in flight by key. It is safe for concurrent use.
type Table struct {
	seed    maphash.Seed
	buckets [1024]bucket
}

// NewTable returns a Table with no fetch in flight.
func NewTable() *Table { return &Table{seed: maphash.MakeSeed()} }

type bucket struct {
	mu     sync.Mutex // guards the list, and the fields of its tickets
	newest *Ticket
}

// Ticket is a fetch's place among those in flight. It must not be copied between Enter and Leave.
type Ticket struct {
	bucket       *bucket
	key          uint64 // a hash, since the key's text may be borrowed
	older, newer *Ticket
	listed       bool

	overtakers []*overtaker // the responses to later fetches of the key
	own        *overtaker   // this fetch's response, if it has overtaken any
}

// overtaker is what earlier fetches know of a later one's response.
type overtaker struct {
	variant *store.Object // without the body, which an earlier fetch must not keep in memory
	stored  bool
}

// anyVariant is an overtaker that every request selects. It takes the place of a ticket's
// overtakers when those are too many to keep.
var anyVariant = &overtaker{variant: &store.Object{Extra: &store.Extra{}}}

// Ticket returns a ticket for a fetch that has not been sent yet.
func (tb *Table) Ticket(key string) Ticket {
	hash := maphash.String(tb.seed, key)
	return Ticket{bucket: &tb.buckets[hash%uint64(len(tb.buckets))], key: hash}
}

// InFlight reports whether a fetch of a key may be in flight. Keys are compared by their hashes.
func (tb *Table) InFlight(key string) bool {
	wanted := tb.Ticket(key)
	wanted.bucket.mu.Lock()
	defer wanted.bucket.mu.Unlock()
	for t := wanted.bucket.newest; t != nil; t = t.older {
		if t.key == wanted.key {
			return true
		}
	}
	return false
}

// Enter notes that the fetch is about to be sent. A ticket that has entered before becomes
// the newest, and forgets what had overtaken it.
func (t *Ticket) Enter() {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	t.unlist()
	t.older, t.bucket.newest, t.listed, t.overtakers = t.bucket.newest, t, true, nil
	if t.older != nil {
		t.older.newer = t
	}
}

// Leave notes that the fetch will store nothing more.
func (t *Ticket) Leave() {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	t.unlist()
}

func (t *Ticket) unlist() {
	if !t.listed {
		return
	}
	if t.older != nil {
		t.older.newer = t.newer
	}
	if t.newer != nil {
		t.newer.older = t.older
	} else {
		t.bucket.newest = t.older
	}
	t.older, t.newer, t.listed = nil, nil, false
}

// Overtake tells the earlier fetches of the key that this one has a response. That
// comes before any client sees it.
func (t *Ticket) Overtake(response *store.Object) {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	for earlier := t.older; earlier != nil; earlier = earlier.older {
		switch {
		case earlier.key != t.key:
		case len(earlier.overtakers) == store.MaxVariants:
			earlier.overtakers = []*overtaker{anyVariant}
		default:
			if t.own == nil {
				variant := &store.Extra{Vary: response.Vary, Variant: response.Variant, Alias: response.Alias}
				t.own = &overtaker{variant: &store.Object{Extra: variant}}
			}
			earlier.overtakers = append(earlier.overtakers, t.own)
		}
	}
}

// BeginPut starts a turn to store this fetch's response, in which no fetch overtakes it. It returns
// false if a later fetch already has a response for the selector's request. End must follow either way.
func (t *Ticket) BeginPut(selector *store.VariantSelector) bool {
	t.bucket.mu.Lock()
	return !t.hasOvertaker(selector)
}

// BeginRemove starts a turn to remove what is stored for the selector's request. It returns false
// if that comes from a later fetch. End must follow either way.
func (t *Ticket) BeginRemove(selector *store.VariantSelector) bool {
	t.bucket.mu.Lock()
	return !slices.ContainsFunc(t.overtakers, func(o *overtaker) bool { return o.stored && selector.Selects(o.variant) })
}

// End ends a turn, and notes whether this fetch's response has been stored in it.
func (t *Ticket) End(stored bool) {
	if stored && t.own != nil {
		t.own.stored = true
	}
	t.bucket.mu.Unlock()
}

// Overtaken reports whether a later fetch has a response for the selector's request.
func (t *Ticket) Overtaken(selector *store.VariantSelector) bool {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	return t.hasOvertaker(selector)
}

func (t *Ticket) hasOvertaker(selector *store.VariantSelector) bool {
	return slices.ContainsFunc(t.overtakers, func(o *overtaker) bool { return selector.Selects(o.variant) })
}
