package proxy

import (
	"context"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// sharedTier is all that the request's path sees of the fleet.
type sharedTier interface {
	Position() fleet.Position
	Claim(ctx context.Context, req fleet.Request) (*store.Response, *fleet.Lease)
	Invalidate(purge store.Purge)
}

// noFleet is the tier of a Larder on its own.
type noFleet struct{ p *Proxy }

func (noFleet) Position() fleet.Position       { return fleet.Position{} }
func (n noFleet) Invalidate(purge store.Purge) { n.p.purgeLocally(purge) }

func (noFleet) Claim(context.Context, fleet.Request) (*store.Response, *fleet.Lease) { return nil, nil }

func (p *Proxy) joinFleet() {
	if len(p.cfg.Redis.Addresses) > 0 {
		p.fleet = fleet.Join(p.cfg, p.noisy, p.purgeLocally)
		p.tier = p.fleet
	}
}

// askFleet ends the fill with what another replica has fetched, if it can. If
// not, the fill may have gained a lease, and a stale copy to revalidate.
func (f *fill) askFleet(vary string) (ended bool) {
	var r *store.Response
	r, f.lease = f.p.tier.Claim(f.ctx, fleet.Request{
		Key: f.key, Vary: vary, Asker: &f.asker, Audience: f.audience, Stamp: f.stamp, Wanted: f.wants,
		Revalidates: func() bool { return f.stale != nil },
	})
	if r == nil {
		return false
	}
	f.cancel()
	if r.Kind != store.Good && f.standsIn(f.p.now()) {
		f.stale.BackOff(time.Unix(0, r.Born).Add(r.Lifetime))
		f.outcome = outcome{next: keepStale, failed: true}
	} else {
		f.p.store.Put(f.key, r, f.mark)
		f.outcome = outcome{next: share, response: r, whole: true, shared: true, failed: r.Kind != store.Good}
	}
	f.publish()
	return true
}

// wants reports whether what another replica has left ends this fill.
func (f *fill) wants(r *store.Response) bool {
	now := f.p.now()
	fresh := f.p.adopt(r).Fresh(r.Age(now))
	switch {
	case r.Kind == store.Memo: // the upstream is failing, and that replica served stale
		return fresh && f.standsIn(now)
	case r.Kind == store.Negative:
		return fresh
	case r.Audience < f.audience || f.stale != nil && r.Born <= f.stale.Born || len(r.Body) > int(f.p.cfg.MaxObjectSize):
		return false
	case fresh && (!f.p.cfg.ClientRefresh || !rfc9111.ParseRequestDirectives(f.asker.Header).Refuse(r.Freshness, r.Age(now))):
		return true
	case f.p.store.Put(f.key, r, f.mark) == vocab.None:
		f.stale = r
	}
	return false
}

// boundFleetWait sends the other replicas upstream if the body takes longer than
// a lease, since they cannot read it as it arrives.
func (f *fill) boundFleetWait(status int) (stop func() bool) {
	lease := f.lease
	if lease == nil {
		return func() bool { return false }
	}
	return time.AfterFunc(f.p.cfg.FleetLease.Duration, func() {
		lease.Finish(newNote(vocab.TooSlow, status, "", f.p.now()), noteLifetime, false)
	}).Stop
}

// staysHere reports whether a response or negative entry must not reach Redis.
func (f *fill) staysHere(r *store.Response) bool {
	// One sidecar's application may be down while the others' are not.
	ownFailure := r.Kind == store.Negative && (f.audience != rfc9111.Anonymous || r.Reason == vocab.UpstreamUnreachable)
	return ownFailure || len(r.Body) > fleet.MaxBody || !r.Shareable()
}

// tellFleet gives up the lease, if the fill still has one, and shares r.
func (f *fill) tellFleet(r *store.Response) {
	if f.lease == nil {
		return
	}
	now := f.p.now()
	if r != nil && r.Kind.Served() && f.staysHere(r) {
		// The others must not wait in turn for what they cannot have.
		marker := newNote(vocab.TooLarge, int(r.Status), "", now)
		if r.Kind == store.Negative {
			marker.Lifetime = max(r.Lifetime, time.Second)
		}
		r = marker
	} else if r != nil && r.Kind == store.Marker { // a private response's tags may name its user
		r = newNote(r.Reason, int(r.Status), "", now)
	}
	var ttl time.Duration
	if r != nil {
		ttl = r.Left(now)
	}
	f.lease.Finish(r, ttl, f.outdated && r != nil)
	f.lease = nil
}
