package redis

import (
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// How many selectors may wait to be published, and how long their text may be.
// Beyond either they are replaced by a purge of everything.
const (
	maxPending      = 20000
	maxPendingBytes = 4 << 20
)

// pending is a purge of this replica's on its way to the log.
type pending struct {
	logged   chan struct{} // closed when it has come back from the log
	accepted atomic.Bool   // Redis has taken its record

	// These are guarded by history.mu.
	purge    purge.Purge
	prepared *purge.Purge // what it points to never changes
	bytes    int
	confirm  bool
	applied  bool   // the local store has seen it, so it may be published
	sentAs   string // the ID of its record
}

func newPending(asked purge.Purge, confirm bool) *pending {
	p := &pending{confirm: confirm, logged: make(chan struct{})}
	p.set(asked)
	return p
}

func (p *pending) set(asked purge.Purge) {
	p.purge, p.prepared, p.bytes = asked, new(asked.Prepared()), 0
	for i := range asked.Selectors {
		p.bytes += asked.Selectors[i].ID().Size()
	}
}

func markLogged(logged []*pending) {
	for _, p := range logged {
		close(p.logged)
	}
}

// demand is what one selector of a purge asks of the other replicas.
type demand struct {
	selector          purge.SelectorID
	soft, keepMarkers bool
}

func (p *pending) demand(i int) demand {
	return demand{p.purge.Selectors[i].ID(), p.purge.Soft, p.purge.KeepMarkers}
}

// backlog is the pending purges, oldest first. It is guarded by history.mu.
type backlog struct {
	purges           []*pending
	selectors, bytes int
	latest           map[demand]*pending // the last applied purge to make each demand
}

// add lists a purge that is about to be applied locally.
func (b *backlog) add(p *pending) {
	if b.selectors > maxPending || b.bytes > maxPendingBytes {
		b.withdraw(func(old *pending) bool { return old.applied })
		b.resend(purge.Everything())
	}
	b.push(p)
}

func (b *backlog) push(p *pending) {
	b.purges = append(b.purges, p)
	b.count(p, +1)
}

func (b *backlog) count(p *pending, sign int) {
	b.selectors += sign * len(p.purge.Selectors)
	b.bytes += sign * p.bytes
}

// resend queues a purge that the local store does not need.
func (b *backlog) resend(again purge.Purge) {
	p := newPending(again, false)
	b.push(p)
	b.release(p, false)
}

// release lets a purge that has been applied locally be published. It leaves out
// what an earlier one that is still unsent asks for, since that record too will
// come after it. A purge that is awaited is left out as a whole or not at all, so
// that one record stands for it; release returns the purge to wait for.
func (b *backlog) release(p *pending, awaited bool) *pending {
	var fresh []purge.Selector
	var earlier *pending
	repeatsOne := true
	for i, sel := range p.purge.Selectors {
		other := b.latest[p.demand(i)]
		if other == nil || other.sentAs != "" {
			fresh = append(fresh, sel)
			continue
		}
		repeatsOne = repeatsOne && (earlier == nil || earlier == other)
		earlier = other
	}
	switch {
	case earlier == nil:
	case len(fresh) == 0 && (repeatsOne || !awaited):
		b.drop(p)
		earlier.accepted.Store(false) // If a log has accepted it before, that log has been lost.
		earlier.confirm = earlier.confirm || p.confirm
		return earlier
	case !awaited:
		rest := purge.Purge{Selectors: fresh, Soft: p.purge.Soft, KeepMarkers: p.purge.KeepMarkers}
		b.count(p, -1)
		p.set(rest)
		b.count(p, +1)
	}
	if b.latest == nil {
		b.latest = map[demand]*pending{}
	}
	for i := range p.purge.Selectors {
		b.latest[p.demand(i)] = p
	}
	p.applied = true
	return p
}

// drop removes a purge that has just been added, and so is near the end.
func (b *backlog) drop(p *pending) {
	for i, other := range slices.Backward(b.purges) {
		if other == p {
			b.purges = slices.Delete(b.purges, i, i+1)
			b.count(p, -1)
			return
		}
	}
}

func (b *backlog) withdraw(pick func(*pending) bool) (taken []*pending) {
	b.purges = slices.DeleteFunc(b.purges, func(p *pending) bool {
		picked := pick(p)
		if picked {
			taken = append(taken, p)
		}
		return picked
	})
	for _, p := range taken {
		b.count(p, -1)
		for i := range p.purge.Selectors {
			if d := p.demand(i); b.latest[d] == p {
				delete(b.latest, d)
			}
		}
	}
	return taken
}
