package redis

import (
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// lease implements fleet.Lease.
type lease struct {
	fleet *Fleet
	keys  slots
	token string // empty if it excludes nobody
	stamp stamp
	done  chan struct{}
	ended atomic.Bool
}

func (f *Fleet) hold(keys slots, token string, at stamp) *lease {
	l := &lease{fleet: f, keys: keys, token: token, stamp: at, done: make(chan struct{})}
	if token != "" {
		f.self.Go(l.renew)
	}
	return l
}

func (l *lease) renew() {
	term := l.fleet.self.Lease
	for {
		select {
		case <-time.After(term / 3):
			// If this fails, another replica takes over and both fetch.
			_, _ = l.fleet.run(renewScript, []string{l.keys.lease}, l.token, milliseconds(term))
		case <-l.fleet.self.Life.Done():
			return
		case <-l.done:
			return
		}
	}
}

// Term implements fleet.Lease.
func (l *lease) Term() time.Duration { return l.fleet.self.Lease }

// Finish implements fleet.Lease.
func (l *lease) Finish(o *store.Object, ttl time.Duration, drop bool) {
	f, keys, token := l.fleet, l.keys, ""
	if !l.ended.Swap(true) {
		close(l.done)
		token = l.token
	}
	// Others may be waiting for a token, so it is worth a try even after a failure.
	if token == "" && !f.usable() || !f.writes.TryRLock() {
		return
	}
	o.Pin()
	go func() {
		defer f.writes.RUnlock()
		defer o.Release()
		var kind, vary, dropping string
		var value []byte
		entry := keys.entry
		switch {
		case o == nil || ttl <= 0:
		case o.Kind == store.Good:
			entry = keys.base + "entry:" + digest(o.Vary+o.Variant)
			kind, vary, value = "entry", o.Vary, encodeValue(entry, l.stamp, o)
		default:
			kind, value = "note", encodeValue(keys.note, l.stamp, o)
		}
		if drop {
			dropping = "drop"
		}
		if _, err := f.run(finishScript, []string{keys.vary, keys.entry, keys.note, keys.lease, entry},
			token, kind, message.Borrow(value), milliseconds(ttl), vary, dropping); err != nil {
			f.tierFailed(keys.base, err)
		}
	}()
}
