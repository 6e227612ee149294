package fleet

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

const (
	// maxApplying is how many of the others' purges may be under way before Apply waits.
	maxApplying = 1024
	// MaxScanning is how many of those may be running patterns over the store. The
	// rest of that kind wait, so that they leave the processors to clients.
	MaxScanning = 4
)

// Local is what every provider does to its own replica, and the state and figures that it keeps.
type Local struct {
	Replica
	Options
	*Tasks
	Purges *purge.Log // the store's log, where the fleet records its tokens
	Errors atomic.Int64

	joined             chan struct{} // closed by MarkJoined
	hits, misses       atomic.Int64
	flushes, lag       atomic.Int64
	finishing          atomic.Int64  // results that are being delivered
	applying, scanning chan struct{} // semaphores
}

// NewLocal takes options that are complete.
func NewLocal(self Replica, opts Options) *Local {
	return &Local{
		Replica: self.WithDefaults(), Options: opts, Tasks: NewTasks(), Purges: self.Store.Log(), joined: make(chan struct{}),
		applying: make(chan struct{}, maxApplying), scanning: make(chan struct{}, MaxScanning),
	}
}

// MarkJoined records that the others' purges have first been read. It is called once.
func (l *Local) MarkJoined() { close(l.joined) }

// HasJoined reports whether MarkJoined has been called.
func (l *Local) HasJoined() bool {
	select {
	case <-l.joined:
		return true
	default:
		return false
	}
}

// AwaitJoined waits for MarkJoined, or for the end of ctx.
func (l *Local) AwaitJoined(ctx context.Context) error {
	select {
	case <-l.joined:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Apply carries out another replica's purge, and then calls done. It does so in the
// background, so that a long purge delays no other: their order does not change their
// result. sent is in Unix nanoseconds at the sender, or zero. A purge that has not started
// when the fleet is closed is left undone, and done is not called for it.
func (l *Local) Apply(p purge.Purge, sent int64, done func()) {
	if !l.acquire(l.applying) {
		return
	}
	l.Go(func() {
		defer func() { <-l.applying }()
		if !l.purgeInTurn(p) {
			return
		}
		if sent != 0 {
			l.lag.Store(max(0, time.Now().UnixNano()-sent))
		}
		done()
	})
}

func (l *Local) purgeInTurn(p purge.Purge) (carriedOut bool) {
	if slices.ContainsFunc(p.Selectors, func(sel purge.Selector) bool { return sel.HasPattern() }) {
		if !l.acquire(l.scanning) {
			return false
		}
		defer func() { <-l.scanning }()
	}
	l.Purge(p)
	return true
}

// acquire takes a place in a semaphore, unless the fleet is closed first.
func (l *Local) acquire(semaphore chan<- struct{}) bool {
	select {
	case semaphore <- struct{}{}:
		return true
	case <-l.Life.Done():
		return false
	}
}

// Flush empties the cache. Until the replica has first joined, that spares the disk,
// which is still waiting for Resume.
func (l *Local) Flush(why string) {
	var purged int
	if l.HasJoined() {
		purged = l.Purge(purge.Everything())
	} else {
		purged = l.Store.PurgeMemory(purge.Everything())
	}
	if purged > 0 {
		l.flushes.Add(1)
		l.Log.Warn("emptied the cache: "+why, "entries", purged)
	}
}

// Figures returns the part of a Status that a Local knows.
func (l *Local) Figures() *Status {
	return &Status{
		Replica: l.Name, SharedHits: l.hits.Load(), SharedMisses: l.misses.Load(),
		PurgeLag: float64(l.lag.Load()/1000) / 1000, Flushes: l.flushes.Load(), Errors: l.Errors.Load(),
	}
}
