package engine

import (
	"hash/maphash"
	"slices"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/store"
)

// fetchOrder keeps an older response from following a newer one. Several fetches of
// one variant can be in flight, as under a pass marker or after a purge, and they end
// in any order. The one that was sent last is taken to have the newest response.
type fetchOrder struct {
	seed    maphash.Seed
	buckets [1024]orderBucket
}

type orderBucket struct {
	mu     sync.Mutex // guards the list, and the fields of its tickets
	newest *ticket
}

// ticket is a fetch's place among those in flight.
type ticket struct {
	bucket       *orderBucket
	key          uint64 // a hash, since the key's text may be borrowed
	older, newer *ticket
	listed       bool

	// overtakers are the responses to later fetches of the key. They are not pinned.
	overtakers []*store.Object
}

// anyVariant is an overtaker that every request selects.
var anyVariant = &store.Object{Extra: &store.Extra{}}

// ticket returns a ticket for a fetch that has not been sent yet.
func (o *fetchOrder) ticket(key string) *ticket {
	hash := maphash.String(o.seed, key)
	return &ticket{bucket: &o.buckets[hash%uint64(len(o.buckets))], key: hash}
}

// enter notes that the fetch is about to be sent.
func (t *ticket) enter() {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	t.older, t.bucket.newest, t.listed, t.overtakers = t.bucket.newest, t, true, nil
	if t.older != nil {
		t.older.newer = t
	}
}

// renew is enter for a ticket that may have been used for asking the fleet.
func (t *ticket) renew() {
	t.leave()
	t.enter()
}

// leave notes that the fetch will store nothing more.
func (t *ticket) leave() {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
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

// overtake tells the earlier fetches of the key that this one has a response. That
// comes before any client sees it.
func (t *ticket) overtake(response *store.Object) {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	var variant *store.Object // without the body, which an earlier fetch must not keep in memory
	for earlier := t.older; earlier != nil; earlier = earlier.older {
		switch {
		case earlier.key != t.key:
		case len(earlier.overtakers) == store.MaxVariants:
			earlier.overtakers = []*store.Object{anyVariant}
		default:
			if variant == nil {
				variant = &store.Object{Extra: &store.Extra{Vary: response.Vary, Variant: response.Variant, Alias: response.Alias}}
			}
			earlier.overtakers = append(earlier.overtakers, variant)
		}
	}
}

// unlessOvertaken calls write, and lets no later fetch overtake meanwhile. If one
// already has a response for the selector's request, it returns false instead.
func (t *ticket) unlessOvertaken(selector *store.VariantSelector, write func()) bool {
	t.bucket.mu.Lock()
	defer t.bucket.mu.Unlock()
	if slices.ContainsFunc(t.overtakers, selector.Selects) {
		return false
	}
	write()
	return true
}

// overtaken reports whether a later fetch has a response for the selector's request.
func (t *ticket) overtaken(selector *store.VariantSelector) bool {
	return !t.unlessOvertaken(selector, func() {})
}
