package redis

import (
	"context"
	"encoding/json"
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

const (
	// maxPending is how many selectors may wait to be published. Beyond that they
	// are replaced by a purge of everything.
	maxPending = 20000
	// maxBatch is how many selectors of unsafe requests share a record.
	maxBatch = 500
	// confirmWait is how long a purge waits for the replicas to confirm it.
	confirmWait = 3 * time.Second
)

// pending is a purge of this replica's on its way to the log.
type pending struct {
	purge, prepared purge.Purge
	confirm         bool
	logged          chan struct{} // closed when it has come back from the log
	accepted        atomic.Bool   // by Redis

	// These are guarded by history.mu.
	applied bool   // locally, so that it may be published
	sentAs  string // the ID of its record
}

func markLogged(logged []*pending) {
	for _, p := range logged {
		close(p.logged)
	}
}

// Invalidate implements fleet.Fleet.
func (f *Fleet) Invalidate(asked purge.Purge) { f.begin(asked, false) }

// Purge implements fleet.Fleet. A purge that cannot be published now will be when
// Redis is back, if this process lives that long.
func (f *Fleet) Purge(ctx context.Context, asked purge.Purge, confirm bool) (purged int, reach *fleet.Reach) {
	p, purged := f.begin(asked, confirm)
	reach = &fleet.Reach{Members: f.members.Load().count}
	if f.cutOff.Load() {
		return purged, reach
	}
	select {
	case <-p.logged:
		reach.Published = true
	case <-time.After(2 * f.timeout):
		// The follower may be busy with a long purge while the record is safe.
		reach.Published = p.accepted.Load()
	case <-ctx.Done():
	}
	if reach.Published && confirm {
		f.awaitConfirmations(ctx, p, reach)
	}
	return purged, reach
}

// begin lists the purge as pending before it touches the store, so that no
// shared value brings back what it removes.
func (f *Fleet) begin(asked purge.Purge, confirm bool) (p *pending, purged int) {
	h := &f.history
	p = newPending(asked, confirm)
	h.mu.Lock()
	if h.selectors > maxPending {
		h.withdraw(func(old *pending) bool { return old.applied })
		h.resend(purge.Everything())
	}
	h.pending, h.selectors = append(h.pending, p), h.selectors+len(asked.Selectors)
	h.mu.Unlock()

	purged = f.self.Purge(asked)
	h.mu.Lock()
	p.applied = true
	h.mu.Unlock()
	f.wakePublisher()
	return p, purged
}

func newPending(asked purge.Purge, confirm bool) *pending {
	return &pending{purge: asked, prepared: asked.Prepared(), confirm: confirm, logged: make(chan struct{})}
}

func (f *Fleet) wakePublisher() {
	select {
	case f.outbox <- struct{}{}:
	default:
	}
}

// publish sends pending purges to the log until the fleet is closed. The
// follower wakes it each heartbeat, which retries what has failed.
func (f *Fleet) publish() {
	for {
		select {
		case <-f.outbox:
		case <-f.life.Done():
			return
		}
		for f.following.Load() && f.publishNext() {
			f.pause(pollInterval) // a busy replica's invalidations share a record
		}
	}
}

func (f *Fleet) publishNext() (sent bool) {
	h := &f.history
	next := announcement{Version: recordVersion, ID: nonce(), At: time.Now().UnixNano()}
	var batch []*pending
	h.mu.Lock()
	for _, p := range h.pending {
		if p.applied && p.sentAs == "" && (len(batch) == 0 || p.purge.Soft == next.Purge.Soft && len(next.Purge.Selectors) < maxBatch) {
			p.sentAs, batch = next.ID, append(batch, p)
			next.Purge = purge.Purge{Selectors: appendForJSON(next.Purge.Selectors, p.purge.Selectors), Soft: p.purge.Soft}
			next.Confirm = next.Confirm || p.confirm
		}
	}
	h.mu.Unlock()
	if len(batch) == 0 {
		return false
	}
	body, err := json.Marshal(next)
	if err == nil {
		_, err = f.run(publishScript, []string{f.logKey("log")}, nonce(), nonce(), string(body))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, p := range batch {
		if p.accepted.Store(err == nil); err != nil && slices.Contains(h.pending, p) {
			p.sentAs = "" // if it did arrive, applying it twice does no harm
		}
	}
	if err != nil {
		f.errors.Add(1)
		f.log.Warn().Str("error", explain(err)).Msg("cannot publish a purge; it will be tried again")
	}
	return err == nil
}

func (f *Fleet) awaitConfirmations(ctx context.Context, p *pending, reach *fleet.Reach) {
	ctx, cancel := context.WithTimeout(ctx, confirmWait)
	defer cancel()
	listed := f.redis.ZRange(ctx, f.logKey("members"), 0, -1).Val()
	members := f.members.Load().live(listed, f.name)
	f.history.mu.RLock()
	key := f.logKey("confirmed:" + p.sentAs)
	f.history.mu.RUnlock()

	confirmed := map[string]bool{f.name: true}
	missing := func(name string) bool { return !confirmed[name] }
	for wait := pollInterval; slices.ContainsFunc(members, missing) && ctx.Err() == nil; wait = min(wait+pollInterval, maxPoll) {
		for _, name := range f.redis.SMembers(ctx, key).Val() {
			confirmed[name] = true
		}
		if slices.ContainsFunc(members, missing) {
			f.pause(wait)
		}
	}
	reach.Members, reach.Confirmed, reach.Unconfirmed = len(members), []string{}, []string{}
	for _, name := range members {
		if missing(name) {
			reach.Unconfirmed = append(reach.Unconfirmed, name)
		} else {
			reach.Confirmed = append(reach.Confirmed, name)
		}
	}
}
