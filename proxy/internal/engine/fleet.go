package engine

import (
	"context"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// takeFromFleet ends the fill with what another replica has fetched, if it can. If
// not, the fill may have gained a lease, and a stale copy to revalidate.
func (f *fill) takeFromFleet(vary string) (ended bool) {
	f.ticket.Enter() // what another replica is fetching may be older than a later fetch here
	var ctx context.Context = f.ctx
	if f.stale == nil && f.plan.hasToken() { // the other replica's fetch may be another user's
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, maxTokenWait)
		defer cancel()
	}
	f.whole, f.lease = f.engine.Fleet.Claim(ctx, fleet.Miss{
		Key: f.plan.Key, FormerKey: f.plan.FormerKey(), Vary: vary, Selector: &f.selector, Audience: f.plan.Audience, Since: f.since,
		Wanted: f.wantsShared, Revalidates: f.revalidates,
	})
	switch o := f.whole; {
	case o == nil:
		return false
	case o.Kind == store.Memo || o.Kind == store.Negative && f.keepsStale(f.engine.Now()):
		f.stale.BackOff(time.Unix(0, o.Born).Add(o.Lifetime))
		f.outcome = outcome{kind: keptStale, failed: true}
	default:
		f.adopt(o)
		f.outcome = outcome{kind: offered, object: o, hasBody: true, fromFleet: true, failed: o.Kind != store.Good}
	}
	f.publish()
	return true
}

// wants reports whether what another replica has left ends this fill. A response
// that is newer than the stale copy, but stale too, takes that copy's place.
func (f *fill) wants(o *store.Object) bool {
	if o.Kind.Served() && !f.rejudge(o) {
		return false
	}
	now := f.engine.Now()
	age := o.Age(now)
	switch {
	case o.Kind == store.Memo: // the upstream is failing, and that replica served stale
		return o.Fresh(age) && f.keepsStale(now)
	case o.Kind == store.Negative:
		return o.Fresh(age)
	case o.Audience < f.plan.Audience || f.stale != nil && o.Born <= f.stale.Born || o.Body.Len() > f.engine.Store.MaxObject():
		return false
	case o.Fresh(age) && !f.plan.clientRefuses(o, age):
		return true
	}
	if f.adopt(o) {
		f.stale.Release()
		f.stale = o.Pin()
	}
	return false
}

// rejudge gives what another replica has left the lifetimes of this replica's policy, and reports
// whether that has a use for it. No other goroutine can see o yet.
func (f *fill) rejudge(o *store.Object) (usable bool) {
	o.Freshness, usable = o.FreshnessUnder(f.plan.Policy)
	return usable
}

// adopt stores another replica's response, and reports whether it has.
func (f *fill) adopt(o *store.Object) (stored bool) {
	return f.engine.Store.Put(o, f.since, putTurn{f}) == vocab.None
}

// boundFleetWait sends the other replicas upstream if the body takes longer than a
// lease, since they cannot read it as it arrives.
func (f *fill) boundFleetWait(status int) (stop func() bool) {
	lease := f.lease
	if lease == nil {
		return func() bool { return false }
	}
	return time.AfterFunc(lease.Term(), func() {
		lease.Finish(newNote("", vocab.TooSlow, status, "", f.engine.Now()), NoteLifetime, false)
	}).Stop
}

// staysHere reports whether a response or negative entry must not reach the fleet.
func (f *fill) staysHere(o *store.Object) bool {
	// A negative entry under a longer key is for one user or one form of request.
	// One sidecar's application may be down while the others' are not.
	ownFailure := o.Kind == store.Negative && (o.Key != f.plan.Key || o.Reason == vocab.UpstreamUnreachable)
	return ownFailure || o.Body.Len() > fleet.MaxBody || !o.Shareable()
}

// tellFleet gives up the lease, if the fill still has one, and shares o, which may
// be nil.
func (f *fill) tellFleet(o *store.Object) {
	if f.lease == nil {
		return
	}
	now := f.engine.Now()
	if o != nil && o.Kind.Served() && f.staysHere(o) {
		// The others must not wait in turn for what they cannot have.
		marker := newNote("", vocab.TooLarge, int(o.Status), "", now)
		if o.Kind == store.Negative {
			marker.Lifetime = max(o.Lifetime, time.Second)
		}
		o = marker
	} else if o != nil && o.Kind == store.Marker { // a private response's tags may name its user
		o = newNote("", o.Reason, int(o.Status), "", now)
	}
	var ttl time.Duration
	if o != nil {
		ttl = o.Left(now)
	}
	f.lease.Finish(o, ttl, f.outdated && o != nil)
	f.lease = nil
}
