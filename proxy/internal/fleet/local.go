package fleet

import (
	"context"
	"crypto/rand"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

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
	Log                  *purge.Log // the store's, where the fleet records its tokens
	Name                 string
	Hits, Misses, Errors atomic.Int64

	log                zerolog.Logger
	joined             chan struct{} // closed by MarkJoined
	flushes, lag       atomic.Int64
	applying, scanning chan struct{} // semaphores
}

// NewLocal makes a name up if none is given.
func NewLocal(self Replica, name string, log zerolog.Logger) *Local {
	if name == "" {
		host, _ := os.Hostname()
		name = host + "-" + strings.ToLower(rand.Text()[:6])
	}
	return &Local{
		Replica: self, Log: self.Store.Log(), Name: name, log: log, joined: make(chan struct{}),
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
// result. sent is in Unix nanoseconds at the sender, or zero.
func (l *Local) Apply(life context.Context, p purge.Purge, sent int64, done func()) {
	select {
	case l.applying <- struct{}{}:
	case <-life.Done():
		return
	}
	go func() {
		defer func() { <-l.applying }()
		l.purgeInTurn(p)
		if sent != 0 {
			l.lag.Store(max(0, time.Now().UnixNano()-sent))
		}
		done()
	}()
}

func (l *Local) purgeInTurn(p purge.Purge) {
	if slices.ContainsFunc(p.Selectors, func(sel purge.Selector) bool { return sel.HasPattern() }) {
		l.scanning <- struct{}{}
		defer func() { <-l.scanning }()
	}
	l.Purge(p)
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
		l.log.Warn().Int("entries", purged).Msg("emptied the cache: " + why)
	}
}

// Figures returns the part of a Status that a Local knows.
func (l *Local) Figures() *Status {
	return &Status{
		Replica: l.Name, SharedHits: l.Hits.Load(), SharedMisses: l.Misses.Load(),
		PurgeLag: float64(l.lag.Load()/1000) / 1000, Flushes: l.flushes.Load(), Errors: l.Errors.Load(),
	}
}
