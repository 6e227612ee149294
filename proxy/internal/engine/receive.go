package engine

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// receive moves the body into the spool, and commits it if it arrives whole while
// the fill is still storing. Waiters are told as soon as there is a pause. They see
// the last bytes only after the commit, so that a client that has the response will
// find it stored.
func (f *fill) receive(got *fetched, storing bool) {
	defer f.publish()
	timeout := f.engine.UpstreamTimeout
	// A body with no stated length may have no end, and a fill holds memory and the
	// purge log for as long as it is storing.
	deadline := time.Now().Add(timeout)
	if got.Length != message.Unknown {
		deadline = deadline.Add(min(9*timeout, time.Hour))
	}

	for {
		// While a stale copy can stand in, the waiters are not committed to a response
		// of which nothing but the header has come.
		if !storing || !got.Body.Ready() && (f.spool.Received() > 0 || !f.keepsStale(got.Received)) {
			f.publish() // the waiters of a streamed miss wake here
		}
		if !f.spool.AwaitDemand() {
			return
		}
		obstacle, err := f.receivePart(got.Body)
		switch {
		case obstacle != vocab.None || errors.Is(err, io.EOF):
		case err != nil:
			obstacle = vocab.Truncated
			if !errors.Is(err, context.Canceled) { // A reader would take that for its own caller's leaving.
				f.spool.SetCause(err)
			}
			f.engine.Log.Warn("the upstream's body was cut short", "error", err, "path", strings.Clone(message.PathOf(f.plan.Target)))
			if storing && f.keepsStale(f.engine.Now()) {
				f.engine.Observer.NotStored(obstacle, f.plan.Target)
				f.keepStaleAfterHeader(got)
				return
			}
		case time.Now().After(deadline):
			obstacle = vocab.TooSlow
		}
		if storing && obstacle != vocab.None {
			storing = false
			f.engine.Observer.NotStored(obstacle, f.plan.Target)
			f.streamThrough(got, obstacle)
		}
		if errors.Is(err, io.EOF) {
			if storing {
				f.commit(got, f.spool.Seal(), got.Body.Trailer())
			}
			f.spool.Complete(got.Body.Trailer())
		}
		if err != nil {
			return
		}
	}
}

// receivePart is the spool's Receive within the upstream's timeout.
func (f *fill) receivePart(src message.Body) (obstacle vocab.Reason, err error) {
	switch {
	case src.Ready():
		return f.spool.Receive(src)
	case f.handedOver != nil: // the response does not end with the fill's context
		defer time.AfterFunc(f.engine.UpstreamTimeout, f.cancel).Stop()
		return f.spool.Receive(src)
	case f.stalled == nil:
		f.stalled = time.AfterFunc(f.engine.UpstreamTimeout, f.endContext)
	default:
		f.stalled.Reset(f.engine.UpstreamTimeout)
	}
	obstacle, err = f.spool.Receive(src)
	if !f.stalled.Stop() { // it is about to end the context, which the next fill must not take
		f.endContext()
	}
	return obstacle, err
}

// keepStaleAfterHeader is keepStale for a response whose body has broken off. It is
// too late for the waiters if they have been woken, but not for later requests.
func (f *fill) keepStaleAfterHeader(got *fetched) {
	if f.published.Load() {
		f.backOff(got)
	} else {
		f.keepStale(got)
	}
}

// streamThrough gives up storing, lets the body go on to the waiters that the fill
// has now, and returns how many those are.
func (f *fill) streamThrough(got *fetched, obstacle vocab.Reason) (waiters int) {
	f.giveUp(got, obstacle)
	// A sliding spool waits for its readers, and one that has stopped must not hold up the engine's end.
	f.unwatchLife = context.AfterFunc(f.engine.life, f.spool.Cancel)
	return f.spool.Slide(obstacle)
}
