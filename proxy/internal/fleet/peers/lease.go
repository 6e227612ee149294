package peers

import (
	"context"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// lease implements fleet.Grant.
type lease struct {
	claim   *claim // has ended before the lease is finished
	owner   *peer  // nil for this replica
	granted wire.Lease
}

// Renew implements fleet.Grant.
func (l *lease) Renew(ctx context.Context) {
	renewal := l.granted
	renewal.Stamp = "" // It is long, and the owner has it.
	_, _ = l.claim.call(ctx, l.owner, &wire.Request{Renew: &renewal})
}

// Finish implements fleet.Grant. A response that no other replica would have goes to the
// next in rank too, so that it outlasts this one.
func (l *lease) Finish(r fleet.Result) {
	f, o, asked := l.claim.Fleet, r.Object, &l.claim.request
	finish := &wire.Finish{Lease: l.granted, Audience: asked.Audience, TTL: r.TTL, Replaces: asked.TurnedDown, Drop: r.Drop}
	if !r.Held {
		finish.ID = ""
	}
	if o != nil && o.Body.Len() > bulkSize {
		f.sending <- struct{}{}
		defer func() { <-f.sending }()
	}
	if o != nil {
		finish.Value = new(valueOf(o, r.Stamp))
	}
	atPeer := l.deliver(finish)
	if !atPeer && o != nil && o.Kind == store.Good {
		l.sendSpare(finish)
	}
}

// deliver sends a result to the owner, and reports whether another replica has it then.
func (l *lease) deliver(finish *wire.Finish) (atPeer bool) {
	f := l.claim.Fleet
	if l.owner != nil && !f.roster.is(l.owner, (*peer).usable) {
		return false
	}
	_, err := f.call(f.self.Life, l.owner, &wire.Request{Finish: finish})
	return err == nil && l.owner != nil
}

// sendSpare sends a response to the peer that ranks first for it.
func (l *lease) sendSpare(finish *wire.Finish) {
	f, keys := l.claim.Fleet, l.claim.keys
	key, _ := f.roster.placement(keys)
	owner, runnerUp, alone := f.roster.rank(key)
	if alone {
		return
	}
	if owner == nil {
		owner = runnerUp
	}
	finish.Key, finish.ID = keys.at(owner), ""
	_, _ = f.call(f.self.Life, owner, &wire.Request{Finish: finish})
}

func valueOf(o *store.Object, stamp string) wire.Value {
	return wire.Value{
		Vary: o.Vary, Variant: digest(o.Vary, o.Variant), Born: o.Born, Note: o.Kind != store.Good, Stamp: stamp,
		Object: store.AppendObject(make([]byte, 0, 256+o.Head.Size()+int(o.Body.Len())), o),
	}
}
