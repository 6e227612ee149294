package peers

import (
	"maps"
	"sync"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
)

// owned is what a replica keeps about the keys that it owns, beside the responses in its
// store: who is fetching, and results that are not there.
type owned struct {
	mu      sync.Mutex // also makes a result and the end of its lease one step
	grants  map[variantKey]*grant
	results *cachecore.Cache[resultKey, *wire.Value]
}

type variantKey struct{ key, variant string }

// resultKey names the latest response under a key, or its note for an audience.
type resultKey struct {
	key      string
	note     bool
	audience uint8
}

// grant is a lease as its owner sees it.
type grant struct {
	wire.Lease
	expires time.Time
	ended   chan struct{}
	result  *wire.Value // set before ended is closed, if the fetch has a result
}

const (
	// The results may take a 64th as much memory as the budget, on top of it, and at least minResults.
	resultsShare = 64
	minResults   = 2 * fleet.MaxBody
	// linger is how long a response that is not in the store stays among the results. It
	// serves the claims that arrive just after its lease has ended.
	linger = time.Second
	// maxTerm bounds the term of a lease that a peer asks for.
	maxTerm = time.Hour
)

func newOwned(budget int64) *owned {
	return &owned{
		grants:  map[variantKey]*grant{},
		results: cachecore.New(cachecore.Options[resultKey, *wire.Value]{MaxBytes: max(budget/resultsShare, minResults)}),
	}
}

// current returns the grant that is in force, or nil. The caller holds o.mu.
func (o *owned) current(l *wire.Lease) *grant {
	if g := o.grants[variantKey{l.Key, l.Variant}]; g != nil && time.Now().Before(g.expires) {
		return g
	}
	return nil
}

// grant gives a lease, in place of any other. The caller holds o.mu.
func (o *owned) grant(l *wire.Lease) {
	o.end(l, nil)
	o.grants[variantKey{l.Key, l.Variant}] = &grant{Lease: *l, expires: time.Now().Add(min(l.Term, maxTerm)), ended: make(chan struct{})}
}

// end wakes those who wait for a variant. The caller holds o.mu.
func (o *owned) end(l *wire.Lease, result *wire.Value) {
	if g := o.grants[variantKey{l.Key, l.Variant}]; g != nil {
		g.result = result
		close(g.ended)
		delete(o.grants, variantKey{l.Key, l.Variant})
	}
}

func (o *owned) renew(l *wire.Lease) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if g := o.current(l); g != nil && g.ID == l.ID {
		g.expires = time.Now().Add(min(l.Term, maxTerm))
	}
}

// heldBy reports whether a lease is the one in force or, if it has no ID, whether there is none.
func (o *owned) heldBy(l *wire.Lease) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	g := o.current(l)
	return g == nil && l.ID == "" || g != nil && g.ID == l.ID
}

// finish ends a lease with its result. stored means that the store has taken the result.
func (o *owned) finish(m *wire.Finish, stored bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	v, response, note := m.Value, resultKey{key: m.Key}, resultKey{m.Key, true, m.Audience}
	if m.Drop || stored {
		o.results.Delete(response)
	}
	if v != nil && m.TTL > 0 {
		size := int64(256 + len(m.Key) + len(v.Stamp) + len(v.Object))
		if v.Note {
			o.results.Set(note, v, size, m.TTL)
		} else {
			o.results.Delete(note)
		}
		if !v.Note && !stored {
			o.results.Set(response, v, size, min(m.TTL, linger))
		}
	}
	if g := o.current(&m.Lease); g != nil && g.ID == m.ID {
		o.end(&m.Lease, v)
	}
}

// sweep drops the leases of replicas that have died, and results that have expired.
func (o *owned) sweep() {
	o.results.Expire()
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(o.grants, func(_ variantKey, g *grant) bool { return now.After(g.expires) })
}
