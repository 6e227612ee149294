package peers

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Invalidate implements fleet.Fleet.
func (f *Fleet) Invalidate(asked purge.Purge) {
	r := f.ledger.Append(asked)
	f.outbox.Wake()
	f.carryOut(r)
}

func (f *Fleet) carryOut(r *ledger.Record) (purged int) {
	defer f.ledger.Finish(r)
	return f.self.Purge(r.Purge)
}

// Purge implements fleet.Fleet. A purge is published once a second replica holds it, so
// that it outlasts this one.
func (f *Fleet) Purge(ctx context.Context, asked purge.Purge, confirm bool) (purged int, reach *fleet.Reach) {
	r := f.ledger.Append(asked)
	if confirm {
		return f.purgeAndConfirm(ctx, r)
	}
	var pushes sync.WaitGroup
	for _, p := range f.roster.list((*peer).usable) {
		pushes.Go(func() { f.pushTo(p, r.Mark) })
	}
	purged = f.carryOut(r)
	ctx, cancel := context.WithTimeout(ctx, 2*f.self.Timeout)
	defer cancel()
	waiting := f.self.Go(func() {
		pushes.Wait()
		cancel()
	})
	if !waiting { // the fleet is closed
		cancel()
	}
	for copied, changed := f.ledger.Copied(r); !copied && ctx.Err() == nil; copied, changed = f.ledger.Copied(r) {
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return purged, f.reach(r, 1+len(f.roster.live()))
}

func (f *Fleet) reach(r *ledger.Record, members int) *fleet.Reach {
	copied, _ := f.ledger.Copied(r)
	s := f.roster.survey()
	return &fleet.Reach{
		Published: copied || s.alone(), Members: members, Missing: s.missing,
		Obstacle: "no peer could be reached, and it will be sent again in the background",
	}
}

// purgeAndConfirm carries a purge out, and waits until the peers have done so. That includes
// peers that join during the wait.
func (f *Fleet) purgeAndConfirm(ctx context.Context, r *ledger.Record) (purged int, reach *fleet.Reach) {
	var wg sync.WaitGroup
	confirmed := map[*peer]*bool{}
	ctx, cancel := context.WithTimeout(ctx, fleet.ConfirmWait)
	defer cancel()
	askMore := func() (more bool) {
		for _, p := range f.roster.list(func(p *peer) bool { return p.awaited() && confirmed[p] == nil }) {
			answer := new(bool)
			confirmed[p] = answer
			more = true
			wg.Go(func() { *answer = f.confirm(ctx, p, r.Mark) })
		}
		return more
	}
	askMore()
	purged = f.carryOut(r)
	for wg.Wait(); askMore(); {
		wg.Wait()
	}
	did := f.roster.list(func(p *peer) bool { return confirmed[p] != nil && *confirmed[p] })
	didNot := f.roster.list(func(p *peer) bool { return confirmed[p] != nil && !*confirmed[p] && p.awaited() })
	reach = f.reach(r, 1+len(did)+len(didNot))
	if reach.Published {
		reach.Confirmed, reach.Unconfirmed = f.names(did), namesOf(didNot)
	}
	return purged, reach
}

// confirm reports whether a peer has applied a record. It tries until ctx ends, or the
// peer has left.
func (f *Fleet) confirm(ctx context.Context, p *peer, m ledger.Mark) bool {
	for {
		err := f.exchangeUntil(ctx, p, wire.Sync{Confirm: m}, func(_ ledger.Position, synced *wire.Synced) bool { return synced.Confirmed })
		if err == nil || !f.roster.is(p, (*peer).awaited) || !fleet.Pause(ctx, retryInterval/5) {
			return err == nil
		}
	}
}

func namesOf(peers []*peer, more ...string) []string {
	names := append([]string{}, more...)
	for _, p := range peers {
		names = append(names, p.Name)
	}
	slices.Sort(names)
	return names
}

// names returns those of some peers and of this replica.
func (f *Fleet) names(peers []*peer) []string { return namesOf(peers, f.self.Name) }

func (f *Fleet) pushTo(p *peer, m ledger.Mark) {
	_ = f.exchangeUntil(f.self.Life, p, wire.Sync{}, func(theirs ledger.Position, _ *wire.Synced) bool { return theirs.Has(m) })
}

// pushPause is how long push rests for each call that it has made. So a busy replica's
// invalidations share their calls, of which it makes at most a thousand a second.
const pushPause = time.Millisecond

// push sends this replica's records to the peers that lack them, until the fleet is closed.
func (f *Fleet) push() {
	for f.outbox.Await(f.self.Life) {
		latest, calls := f.ledger.Latest(), 0
		f.inBackground(func(p *peer) bool {
			behind := p.usable() && p.held != nil && !p.held.Has(latest)
			if behind {
				calls++
			}
			return behind
		}, func(p *peer) { f.pushTo(p, latest) })
		fleet.Pause(f.self.Life, time.Duration(calls)*pushPause)
	}
}
