package fleet

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store"
)

// Grant is a lease as its provider carries it. Both methods are called in the background.
type Grant interface {
	// Renew extends the lease by a term. If it fails, another replica takes over and both fetch.
	Renew(ctx context.Context)
	// Finish delivers a result. It may be called twice, and the calls may overlap.
	Finish(Result)
}

// Result is what a lease leaves to the fleet.
type Result struct {
	Object *store.Object // a response or a note, or nil; it is pinned until Grant.Finish returns
	TTL    time.Duration
	Stamp  string // as in an Offer
	Drop   bool   // the response that was shared before is out of date
	Copied bool   // the response comes from Arbiter.Elsewhere, and not from a fetch
	// Held means that this result ends the lease. Any other counts only if nobody holds it.
	Held bool
}

// lease implements Lease.
type lease struct {
	self  *Local
	grant Grant
	stamp string

	held         atomic.Bool
	stopRenewing context.CancelFunc // set if it has been held
}

// newLease returns a lease that excludes nobody.
func (l *Local) newLease(grant Grant, stamp string) *lease {
	return &lease{self: l, grant: grant, stamp: stamp}
}

// hold returns a lease that has been granted, and renews it until it is finished.
func (l *Local) hold(grant Grant, stamp string) *lease {
	granted := l.newLease(grant, stamp)
	ctx, cancel := context.WithCancel(l.Life)
	granted.stopRenewing = cancel
	granted.held.Store(true)
	l.Go(func() {
		for Pause(ctx, l.Lease/3) {
			grant.Renew(ctx)
		}
	})
	return granted
}

// Term implements Lease.
func (l *lease) Term() time.Duration { return l.self.Lease }

// Finish implements Lease.
func (l *lease) Finish(o *store.Object, ttl time.Duration, drop bool) {
	l.finish(Result{Object: o, TTL: ttl, Stamp: l.stamp, Drop: drop})
}

func (l *lease) finish(r Result) {
	r.Held = l.held.Swap(false)
	if r.Held {
		l.stopRenewing()
	}
	if r.TTL <= 0 {
		r.Object = nil
	}
	r.Object.Pin()
	l.self.finishing.Add(1)
	end := func() {
		r.Object.Release()
		l.self.finishing.Add(-1)
	}
	started := l.self.Go(func() {
		defer end()
		l.grant.Finish(r)
	})
	if !started {
		end()
	}
}

// AwaitResults waits until the results of finished leases have been delivered, or ctx ends.
func (l *Local) AwaitResults(ctx context.Context) {
	for l.finishing.Load() > 0 && ctx.Err() == nil {
		Pause(ctx, time.Millisecond)
	}
}
