package peers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// lease implements fleet.Lease.
type lease struct {
	wire.Lease
	fleet    *Fleet
	owner    *peer // nil for this replica
	audience uint8
	replaces []int64
	stop     context.CancelFunc // ends the renewals
	ended    atomic.Bool
}

func (c *claim) hold(owner *peer) *lease {
	f := c.Fleet
	l := &lease{Lease: c.request.Lease, fleet: f, owner: owner, audience: c.request.Audience, replaces: c.request.TurnedDown}
	var ctx context.Context
	if ctx, l.stop = context.WithCancel(f.self.Life); l.ID != "" {
		renewal := &wire.Request{Renew: &wire.Lease{Key: l.Key, Variant: l.Variant, ID: l.ID, Term: l.Lease.Term}}
		f.self.Go(func() {
			for fleet.Pause(ctx, renewal.Renew.Term/3) {
				_, _ = f.call(ctx, owner, renewal) // if this fails, another replica takes over and both fetch
			}
		})
	}
	return l
}

// Term implements fleet.Lease.
func (l *lease) Term() time.Duration { return l.Lease.Term }

// Finish implements fleet.Lease. A response that no other replica would have goes to the
// next in rank too, so that it outlasts this one.
func (l *lease) Finish(o *store.Object, ttl time.Duration, drop bool) {
	f, finish := l.fleet, wire.Finish{Lease: l.Lease, Audience: l.audience, TTL: ttl, Replaces: l.replaces, Drop: drop}
	if l.stop(); l.ended.Swap(true) {
		finish.ID = ""
	}
	if ttl <= 0 {
		o = nil
	}
	f.finishing.Add(1)
	o.Pin()
	end := func() {
		o.Release()
		f.finishing.Add(-1)
	}
	started := f.self.Go(func() {
		defer end()
		if o != nil && o.Body.Len() > bulkSize {
			f.sending <- struct{}{}
			defer func() { <-f.sending }()
		}
		if o != nil {
			finish.Value = new(valueOf(o, l.Stamp))
		}
		delivered := l.owner == nil || f.roster.is(l.owner, (*peer).usable)
		if delivered {
			_, err := f.call(f.self.Life, l.owner, &wire.Request{Finish: &finish})
			delivered = err == nil && l.owner != nil
		}
		if owner, runnerUp, alone := f.roster.rank(l.Key); !delivered && !alone && o != nil && o.Kind == store.Good {
			if finish.ID = ""; owner == nil {
				owner = runnerUp
			}
			_, _ = f.call(f.self.Life, owner, &wire.Request{Finish: &finish})
		}
	})
	if !started {
		end()
	}
}

func valueOf(o *store.Object, stamp string) wire.Value {
	return wire.Value{
		Vary: o.Vary, Variant: digest(o.Vary, o.Variant), Born: o.Born, Note: o.Kind != store.Good, Stamp: stamp,
		Object: store.AppendObject(make([]byte, 0, 256+o.Head.Size()+int(o.Body.Len())), o),
	}
}
