// Package peers makes replicas act as one cache with no server between them.
//
// Each key has an owner, which grants the lease to fetch it and keeps a copy of the
// response. The fetch itself stays with the replica that has the client. Purges are records
// in package ledger, which their sender pushes to all, and any replica passes on to one that
// lacks them. A response travels with a position in the ledger, and whoever receives it checks
// it against the purges since. Whatever cannot be checked is a miss.
package peers

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Fleet implements fleet.Fleet.
type Fleet struct {
	self    *fleet.Local
	store   *store.Store
	network Network
	started time.Time

	ledger *ledger.Ledger
	roster roster
	owned  *owned
	outbox fleet.Signal // wakes the pusher

	joining sync.RWMutex // keeps the replica from joining while records are taken

	// emptied is when the cache was last emptied for a peer that is still missing, by the
	// store's clock. The other peers may have yet to drop what is older.
	emptied atomic.Int64

	rejoining sync.Mutex
	rejoined  ledger.Position // the ledger's position when a new or returning peer was last repaired

	sending, replying chan struct{} // semaphores for large messages, with maxBulk places each
}

// maxWarmDelay is how long the start waits for the peers' responses, so that a small cache
// is warm from the first request.
const maxWarmDelay = 2 * time.Second

// join starts to serve the peers. It waits briefly for them, so that after a normal start
// the replica is a member from its first request.
func join(opts Options, network Network, self fleet.Replica) (*Fleet, error) {
	common, err := opts.Complete()
	if err != nil {
		return nil, err
	}
	f := &Fleet{
		self: fleet.NewLocal(self, common), store: self.Store, network: network, started: time.Now(),
		ledger: ledger.New(cmp.Or(opts.Limits, ledger.Usual), self.Store.Log()), owned: newOwned(self.Store.Budget()),
		outbox:  fleet.NewSignal(),
		sending: make(chan struct{}, maxBulk), replying: make(chan struct{}, maxBulk),
	}
	f.roster.network, f.roster.log = f.network, f.self.Log
	if err := f.network.Start(f.self.Name, f.handle); err != nil {
		f.self.Stop()
		return nil, err
	}
	f.tryToJoin()
	warm := make(chan struct{})
	f.self.Go(func() {
		defer close(warm)
		f.warm()
	})
	f.self.Go(f.push)
	f.self.Go(f.maintain)
	if f.roster.survey().repaired > 0 {
		select {
		case <-warm:
		case <-time.After(maxWarmDelay):
		}
	}
	return f, nil
}

// tryToJoin reads the purges of every peer that answers. If none does, the replica is the
// first of its fleet only if nobody else can be running.
func (f *Fleet) tryToJoin() {
	var reached atomic.Bool
	var wg sync.WaitGroup
	for i, p := range f.roster.live() {
		wg.Go(func() {
			if f.repair(f.self.Life, p, false) == nil {
				reached.Store(true)
			}
		})
		if i == 0 { // The first peer is read alone, so that the others need not send the same records.
			wg.Wait()
		}
	}
	wg.Wait()
	if !reached.Load() && !f.roster.survey().alone() {
		return
	}
	f.joining.Lock()
	defer f.joining.Unlock()
	// A fleet's first record purges nothing. It shows whose history a snapshot belongs to.
	if f.ledger.Held().Empty() {
		f.ledger.Finish(f.ledger.Append(purge.Purge{}))
		f.outbox.Wake()
	}
	f.self.MarkJoined()
	f.self.Log.Info("joined the fleet", "replica", f.self.Name, "peers", len(f.roster.live()))
}

// Resume implements fleet.Fleet. It waits until the replica has joined.
func (f *Fleet) Resume(ctx context.Context, token string, local *purge.Position) (purged func(purge.Subject) bool, err error) {
	if err := f.self.AwaitJoined(ctx); err != nil {
		return nil, err
	}
	*local = f.self.Purges.Position() // a record that the ledger gets later is a purge after this
	then, _ := ledger.ParsePosition(token)
	records, listed := f.ledger.Since(then)
	if !listed || !f.ledger.Held().Meets(then) {
		return nil, errors.New("the fleet's purge log does not go back to the snapshot or the disk")
	}
	return func(subject purge.Subject) bool { return anyCovers(records, &subject) }, nil
}

func anyCovers(records []*ledger.Record, subject *purge.Subject) bool {
	for _, r := range records {
		if r.Purge.Covers(subject) {
			return true
		}
	}
	return false
}

// Close implements fleet.Fleet. It hands all purges to every peer that answers.
func (f *Fleet) Close() {
	ctx, cancel := context.WithTimeout(f.self.Life, 2*f.self.Timeout)
	defer cancel()
	var wg sync.WaitGroup
	for _, p := range f.roster.live() {
		wg.Go(func() { _ = f.repair(ctx, p, true) })
	}
	wg.Wait()
	f.self.AwaitResults(ctx)
	if n := f.pending(f.roster.survey()); n > 0 {
		f.self.Log.Warn("leaving with purges that the other replicas may never hear of", "purges", n)
	}
	f.self.Stop()
	f.network.Close()
	f.self.Wait()
}

func (f *Fleet) pending(s survey) int {
	if s.alone() {
		return 0
	}
	return f.ledger.Uncopied()
}

// maxNames is how many members a Status names.
const maxNames = 100

// Status implements fleet.Fleet.
func (f *Fleet) Status() *fleet.Status {
	status, s, names := f.self.Figures(), f.roster.survey(), f.names(f.roster.live())
	status.Connected = f.self.HasJoined() && (s.repaired > 0 || s.alone()) && f.caughtUp()
	status.Members, status.MemberCount = names[:min(len(names), maxNames)], len(names)
	status.Missing, status.Pending = s.missing, f.pending(s)
	return status
}
