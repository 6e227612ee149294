package redis

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

const (
	// Purges share a record until it has this many selectors, or as much text.
	maxBatch      = 500
	maxBatchBytes = 128 << 10
)

// Invalidate implements fleet.Fleet.
func (f *Fleet) Invalidate(asked purge.Purge) { f.begin(newPending(asked, false), false) }

// Purge implements fleet.Fleet. A purge that cannot be published now will be when
// Redis is back, if this process lives that long.
func (f *Fleet) Purge(ctx context.Context, asked purge.Purge, confirm bool) (purged int, reach *fleet.Reach) {
	p, purged := f.begin(newPending(asked, confirm), true)
	reach = &fleet.Reach{Members: f.members.Load().count, Obstacle: "it could not be published to Redis, and will be tried again in the background"}
	if f.cutOff.Load() {
		return purged, reach
	}
	select {
	case <-p.logged:
		reach.Published = true
	case <-time.After(2 * f.self.Timeout):
		// The follower may be behind while the record is safe.
		reach.Published = p.accepted.Load()
	case <-ctx.Done():
	}
	if reach.Published && confirm {
		f.awaitConfirmations(ctx, p, reach)
	}
	return purged, reach
}

// begin lists the purge as pending before it touches the store, so that no
// shared value brings back what it removes. It returns the purge that will be
// published for it.
func (f *Fleet) begin(p *pending, awaited bool) (queued *pending, purged int) {
	h, prepared := &f.history, *p.prepared
	h.mu.Lock()
	h.pending.add(p)
	h.mu.Unlock()

	purged = f.self.Purge(prepared)
	h.mu.Lock()
	queued = h.pending.release(p, awaited)
	h.mu.Unlock()
	f.outbox.Wake()
	return queued, purged
}

// publish sends pending purges to the log until the fleet is closed. The
// follower wakes it each heartbeat, which retries what has failed.
func (f *Fleet) publish() {
	for f.outbox.Await(f.self.Life) {
		for f.following.Load() && f.publishNext() {
			fleet.Pause(f.self.Life, pollInterval) // a busy replica's invalidations share a record
		}
	}
}

func (f *Fleet) publishNext() (sent bool) {
	h := &f.history
	next := announcement{Version: recordVersion, ID: nonce(), At: time.Now().UnixNano()}
	var batch []*pending
	var bytes int
	h.mu.Lock()
	for _, p := range h.pending.purges {
		alike := p.purge.Soft == next.Purge.Soft && p.purge.KeepMarkers == next.Purge.KeepMarkers
		fits := alike && len(next.Purge.Selectors) < maxBatch && bytes < maxBatchBytes
		if p.applied && p.sentAs == "" && (len(batch) == 0 || fits) {
			p.sentAs = next.ID
			batch = append(batch, p)
			bytes += p.bytes
			next.Purge.Selectors = purge.AppendForJSON(next.Purge.Selectors, p.purge.Selectors)
			next.Purge.Soft, next.Purge.KeepMarkers = p.purge.Soft, p.purge.KeepMarkers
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
		p.accepted.Store(err == nil && p.sentAs == next.ID)
		if err != nil && slices.Contains(h.pending.purges, p) {
			p.sentAs = "" // It is sent again. If it did arrive, applying it twice does no harm.
		}
	}
	if err != nil {
		f.self.Errors.Add(1)
		f.self.Log.Warn("cannot publish a purge; it will be tried again", "error", explain(err))
	}
	return err == nil
}

func (f *Fleet) awaitConfirmations(ctx context.Context, p *pending, reach *fleet.Reach) {
	ctx, cancel := context.WithTimeout(ctx, fleet.ConfirmWait)
	defer cancel()
	listed := f.redis.ZRange(ctx, f.logKey("members"), 0, -1).Val()
	members := f.members.Load().live(listed, f.self.Name)
	f.history.mu.RLock()
	key := f.logKey("confirmed:" + p.sentAs)
	f.history.mu.RUnlock()

	confirmed := map[string]bool{f.self.Name: true}
	missing := func(name string) bool { return !confirmed[name] }
	for wait := pollInterval; slices.ContainsFunc(members, missing) && ctx.Err() == nil; wait = min(wait+pollInterval, maxPoll) {
		for _, name := range f.redis.SMembers(ctx, key).Val() {
			confirmed[name] = true
		}
		if slices.ContainsFunc(members, missing) {
			fleet.Pause(f.self.Life, wait)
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
