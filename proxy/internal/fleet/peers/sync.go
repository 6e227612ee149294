package peers

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

const (
	// retryInterval is how often a peer that is down is tried, and repairInterval how
	// often positions are compared with the next of the others.
	retryInterval  = 250 * time.Millisecond
	repairInterval = time.Second
	// maxRounds is more exchanges than it takes to send a whole ledger.
	maxRounds = 16
)

// exchange sends a peer the records that it is known to lack, or only this replica's own,
// and takes those that are lacking here.
func (f *Fleet) exchange(ctx context.Context, p *peer, sync wire.Sync, ownOnly bool) (theirs ledger.Position, synced *wire.Synced, err error) {
	var known *ledger.Position
	f.roster.update(p.ID, func(p *peer) { known = p.held })
	sync.Held = f.ledger.Held().String()
	if known != nil {
		sync.Runs, _ = f.ledger.Missing(*known, ownOnly)
	}
	reply, err := f.call(ctx, p, &wire.Request{Sync: &sync})
	if err == nil {
		theirs, err = ledger.ParsePosition(reply.Synced.Held)
	}
	if err != nil {
		return theirs, nil, err
	}
	f.roster.noteSync(p.ID, theirs, false)
	f.absorb(theirs, reply.Synced.Runs)
	return theirs, reply.Synced, nil
}

var errBehind = errors.New("the peer does not catch up")

// exchangeUntil exchanges records until the peer's position is as wanted. The first round
// sends only own records: what is known of the peer may be old, and the others push theirs.
func (f *Fleet) exchangeUntil(ctx context.Context, p *peer, sync wire.Sync, done func(ledger.Position, *wire.Synced) bool) error {
	for round := range maxRounds {
		theirs, synced, err := f.exchange(ctx, p, sync, round == 0)
		if err != nil || done(theirs, synced) {
			return err
		}
	}
	return errBehind
}

// repair exchanges records until this replica and a peer each have all that the other had.
func (f *Fleet) repair(ctx context.Context, p *peer, leaving bool) error {
	ours := f.ledger.Held()
	err := f.exchangeUntil(ctx, p, wire.Sync{Leaving: leaving}, func(theirs ledger.Position, synced *wire.Synced) bool {
		return theirs.Covers(ours) && !synced.More
	})
	if err != nil {
		return err
	}
	f.rejoining.Lock()
	defer f.rejoining.Unlock()
	if f.roster.noteRepair(p) {
		f.rejoined = f.ledger.Held()
	}
	return nil
}

// caughtUp reports whether the purges that the replica had missed have been carried out.
func (f *Fleet) caughtUp() bool {
	f.rejoining.Lock()
	defer f.rejoining.Unlock()
	applied, _ := ledger.ParsePosition(f.self.Purges.Position().Token())
	return applied.Covers(f.rejoined)
}

func (f *Fleet) answerSync(ctx context.Context, from string, sync *wire.Sync) (*wire.Synced, error) {
	theirs, err := ledger.ParsePosition(sync.Held)
	if err != nil {
		return nil, err
	}
	f.roster.noteSync(from, theirs, sync.Leaving)
	f.absorb(theirs, sync.Runs)
	var synced wire.Synced
	if finished := f.ledger.Finished(sync.Confirm); finished != nil {
		select {
		case <-finished:
			synced.Confirmed = true
		case <-time.After(f.self.Timeout / 2):
		case <-ctx.Done():
		}
	}
	synced.Runs, synced.More = f.ledger.Missing(theirs, false)
	synced.Held = f.ledger.Held().String()
	return &synced, nil
}

// absorb adds records to the ledger, and starts to carry them out.
//
// A record joins the ledger before it reaches the store: a response that is checked too
// early to meet it there belongs to a fill that is older than the local purge, and so is
// void too.
func (f *Fleet) absorb(theirs ledger.Position, runs []ledger.Run) {
	f.joining.RLock()
	news, joined := f.ledger.Merge(theirs, runs), f.self.HasJoined()
	if !joined && len(news.Records) > 0 { // the disk and the snapshot wait for Resume
		f.skip(news.Records)
	}
	f.joining.RUnlock()
	switch {
	case !joined:
	case news.Gap:
		f.self.Go(func() { f.skip(news.Records) })
	default:
		for _, r := range news.Records {
			if len(r.Purge.Selectors) == 0 {
				f.ledger.Finish(r)
				continue
			}
			f.self.Apply(r.Purge, r.At, func() { f.ledger.Finish(r) })
		}
	}
	if news.Diverged {
		f.Invalidate(purge.Everything())
	}
}

// skip empties the cache in place of carrying out some records.
func (f *Fleet) skip(records []*ledger.Record) {
	f.self.Flush("purges may have been missed")
	f.ledger.Finish(records...)
}

// inBackground starts some work for each peer that is picked, and has none under way.
func (f *Fleet) inBackground(pick func(*peer) bool, work func(*peer)) {
	idle := f.roster.list(func(p *peer) bool {
		picked := !p.busy && pick(p)
		p.busy = p.busy || picked
		return picked
	})
	for _, p := range idle {
		f.self.Go(func() {
			work(p)
			f.roster.update(p.ID, func(p *peer) { p.busy = false })
			f.outbox.Wake()
		})
	}
}

// maintain repairs, retries and bounds a partition until the fleet is closed.
func (f *Fleet) maintain() {
	var repaired, flushed time.Time
	turn := rand.IntN(1 << 16) //nolint:gosec // It only makes replicas begin with different peers.
	for fleet.Pause(f.self.Life, retryInterval) {
		f.owned.sweep()
		flushed = f.boundPartition(flushed)
		if !f.self.HasJoined() {
			f.tryToJoin()
			continue
		}
		var next *peer
		if time.Since(repaired) >= repairInterval {
			if usable := f.roster.list((*peer).usable); len(usable) > 0 {
				next = usable[turn%len(usable)]
				turn++
				repaired = time.Now()
			}
		}
		f.inBackground(func(p *peer) bool { return p == next || p.live() && (p.down || !p.repaired) },
			func(p *peer) { _ = f.repair(f.self.Life, p, false) })
	}
}

// boundPartition empties the cache if a peer has been missing for the configured time, and
// it has not done so within that. It returns when it last did.
func (f *Fleet) boundPartition(last time.Time) time.Time {
	s, limit := f.roster.survey(), f.self.MaxDisconnect
	if s.missing == 0 {
		f.emptied.Store(0)
	}
	if limit < 0 || min(time.Since(s.since), time.Since(last)) < limit {
		return last
	}
	f.emptied.Store(f.self.Now().UnixNano())
	f.self.Flush("a peer has been missing for " + limit.String() + ", the maximum disconnection")
	return time.Now()
}
