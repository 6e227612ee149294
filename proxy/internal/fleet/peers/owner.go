package peers

import (
	"context"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// shareable reports whether a stored response may go to another replica.
func shareable(o *store.Object) bool {
	return o.Slices == nil && o.Body.Len() <= fleet.MaxBody && o.Shareable() && o.Source != rfc9111.FromSoftPurge
}

func (f *Fleet) answerClaim(ctx context.Context, c *wire.Claim, room makeRoom) *wire.Verdict {
	var awaited *wire.Value
	if c.Awaits != "" && !c.Peeks {
		awaited = f.awaitLease(ctx, c)
	}
	// The store has seen every purge in a position that is taken before it is looked at.
	stamp := f.self.Purges.Position().Token()
	verdict, stored := f.decide(c, awaited)
	defer stored.Release()
	switch {
	case stored != nil && room(stored.Body.Len()):
		f.store.Count(stored)
		verdict.Value = valueOf(stored, stamp)
	case stored != nil || !room(int64(len(verdict.Value.Object))):
		return &wire.Verdict{Outcome: wire.Nothing}
	}
	return verdict
}

// awaitLease waits a while for the end of a lease, and returns its result if it has one.
func (f *Fleet) awaitLease(ctx context.Context, c *wire.Claim) *wire.Value {
	f.owned.mu.Lock()
	g := f.owned.current(&c.Lease)
	if g == nil || g.ID != c.Awaits || g.ID == c.ID {
		f.owned.mu.Unlock()
		return nil
	}
	patience := min(f.self.Timeout/2, time.Until(g.expires))
	f.owned.mu.Unlock()
	select {
	case <-g.ended:
		return g.result
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return nil
}

// decide offers a response, or else a note, or else the lease. If the offer is from the
// store it returns that object, which the caller must release.
func (f *Fleet) decide(c *wire.Claim, awaited *wire.Value) (*wire.Verdict, *store.Object) {
	o := f.owned
	o.mu.Lock()
	defer o.mu.Unlock()
	lingering, _ := o.results.Get(resultKey{key: c.Key})
	var found offers
	found.consider(c, awaited, nil)
	found.consider(c, lingering, nil)
	for _, stored := range f.store.Variants(c.Key) {
		if shareable(stored) {
			found.consider(c, &wire.Value{Vary: stored.Vary, Variant: digest(stored.Vary, stored.Variant), Born: stored.Born}, stored)
		}
		defer stored.Release()
	}
	note, _ := o.results.Get(resultKey{c.Key, true, c.Audience})
	holder := o.current(&c.Lease)
	switch {
	case found.best != nil:
		return &wire.Verdict{Outcome: wire.Offered, Value: *found.best}, found.stored.Pin()
	case found.newest != nil && found.newest.Vary != c.Vary:
		return &wire.Verdict{Outcome: wire.Varies, Vary: found.newest.Vary}, nil
	case c.Peeks:
		return &wire.Verdict{Outcome: wire.Nothing}, nil
	case note != nil && !slices.Contains(c.TurnedDown, note.Born):
		return &wire.Verdict{Outcome: wire.Offered, Value: *note}, nil
	case holder != nil && holder.ID != c.ID && holder.ID != c.TakesOver:
		return &wire.Verdict{Outcome: wire.Taken, Holder: wire.Lease{ID: holder.ID, Stamp: holder.Stamp}}, nil
	}
	o.grant(&c.Lease)
	return &wire.Verdict{Outcome: wire.Granted}, nil
}

// offers picks among the responses under a key.
type offers struct {
	newest *wire.Value   // of any variant
	best   *wire.Value   // the newest that the claim may want
	stored *store.Object // what best describes, if it is in the store
}

// consider weighs one more value. Of two copies of one response it keeps the one that it is given
// last. The store's copy should come last, since it has the latest stamp.
func (found *offers) consider(c *wire.Claim, v *wire.Value, stored *store.Object) {
	if v == nil || v.Note {
		return
	}
	if found.newest == nil || v.Born > found.newest.Born {
		found.newest = v
	}
	if v.Variant == c.Variant && !slices.Contains(c.TurnedDown, v.Born) && (found.best == nil || v.Born >= found.best.Born) {
		found.best, found.stored = v, stored
	}
}

// answerFinish takes the result of a fetch, unless another replica has taken its lease over.
// This replica's own results reach its store by their fills.
func (f *Fleet) answerFinish(m *wire.Finish, own bool) {
	if !f.owned.heldBy(&m.Lease) {
		return
	}
	var stored bool
	switch {
	case own:
	case m.Value != nil && !m.Value.Note:
		// Clients here may have had a fresh copy that is newer, unless the fetch knew of it.
		stored = f.keep(m.Value, m.Key, func(old *store.Object) bool {
			if old == nil {
				return m.ID != ""
			}
			return slices.Contains(m.Replaces, old.Born) || old.Born < m.Value.Born && !old.Fresh(old.Age(f.self.Now()))
		})
	case m.Drop:
		for _, old := range f.store.Variants(m.Key) {
			if slices.Contains(m.Replaces, old.Born) && digest(old.Vary, old.Variant) == m.Variant {
				f.store.Remove(old)
			}
			old.Release()
		}
	}
	f.owned.finish(m, stored)
}

// keep stores another replica's response, as store.Adopt does. It leaves a key to a fill that is
// under way, which knows how to put responses in order.
func (f *Fleet) keep(v *wire.Value, key string, outdates func(old *store.Object) bool) (stored bool) {
	if !f.self.HasJoined() { // Joining may yet empty the cache.
		return false
	}
	since := f.self.Purges.Position() // a purge that the ledger gets after the check is logged after this
	o := f.open(v, key)
	if o == nil {
		return false
	}
	defer o.Release()
	f.store.Count(o)
	return o.Kind == store.Good && !f.self.Order.InFlight(key) && f.store.Adopt(o, since, outdates)
}
