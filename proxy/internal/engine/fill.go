package engine

import (
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/stack"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// fill fetches one response for whoever wants it. It belongs to no request: it runs
// on a goroutine of its own, and any waiter may leave at any time.
type fill struct {
	workspace
	attempt
}

// attempt is the part of a fill that starts afresh with each fetch.
type attempt struct {
	// users counts the waiters, and the run until nobody can join it. The fill is reused
	// after the last.
	users atomic.Int32

	plan       Plan          // the leader's, detached
	handedOver *fetched      // a response to store in place of fetching one
	seen       *store.Object // what the leader found stored; it is only compared

	class fillClass // with the plan's key, it names the fill among those that run
	// trial means that the fill sends a partial request as it is, because nothing shows
	// yet that the resource can be shared.
	trial       bool
	background  bool        // no request has started it in order to wait for it
	replacement bool        // it was started beside a fill that a purge had made too old
	leaderless  atomic.Bool // the leader is not, or has stopped being, among the waiters

	since purge.Position // its place in the purge log, from before it looked at the store
	// These follow the log for the waiters: the first by the key alone, and the second
	// once the response's tags are known.
	keyWatch, responseWatch purge.Watch
	ticket                  *fetchorder.Ticket // its own, or that of the hit-for-miss
	ownTicket               fetchorder.Ticket
	closed                  atomic.Bool // later requests need a newer fill

	lease    fleet.Lease // until the fleet has been told the result
	outdated bool        // the response shows that the stale copy must go

	cancel      func()      // ends the fetch, and a leader's reading of it
	unwatchLife func() bool // is set once the spool slides; see streamThrough

	outcome   outcome // written by the fill alone, and not after ready is closed
	ready     chan struct{}
	published atomic.Bool
	returned  bool // run has not panicked

	// stale is what is being revalidated. It is pinned until the fill has ended, and
	// if the upstream has failed, until the last waiter has left.
	stale *store.Object

	// The fill holds these until its last user has left.
	whole       *store.Object     // the response, once its body is whole
	unshared    *message.Response // the response, if it is for the leader alone
	releaseBody func()            // lets the slicer drop the response, if it has adopted that
}

// newFill returns a fill with this request as its leader. key is a copy of the plan's.
func (t *transaction) newFill(key string) *fill {
	f := t.engine.takeFill(t.plan, key)
	f.class, f.handedOver, f.seen = t.class, t.handedOver, t.stored
	if f.handedOver != nil {
		return f.prepare(f.handedOver.since)
	}
	f.trial = t.plan.partial() && !t.cacheable
	return f.prepare(t.engine.Store.Log().Position())
}

// prepare completes a new fill, whose response a purge after since will void.
func (f *fill) prepare(since purge.Position) *fill {
	e := f.engine
	f.since, f.ready = since, make(chan struct{})
	f.selector.Header, f.selector.Analytics = f.plan.Header, f.plan.Analytics
	f.keyWatch.Start(since)
	f.responseWatch.Start(since)
	if f.handedOver != nil {
		f.ticket, f.cancel = f.handedOver.ticket, f.handedOver.Close
		if content, ok := f.handedOver.Body.(Rebinder); ok {
			content.Rebind(e.life)
		}
	} else {
		f.ownTicket = e.Order.Ticket(f.plan.Key)
		f.ticket, f.cancel = &f.ownTicket, f.endContext
	}
	f.spool.Start(e.Store.Memory(), e.Store.MaxObject(), f)
	return f
}

// Admits implements body.Owner.
func (f *fill) Admits(size int64) bool { return f.engine.Store.Admits(f.outcome.object, size) }

// Abandon implements body.Owner.
func (f *fill) Abandon() { f.cancel() }

// addWaiter gives a request a reader of the fill's body. It fails with
// body.ErrTooLate if the request needs a newer fill, as when this one has ended or
// has outlived its response's freshness.
func (f *fill) addWaiter(now time.Time) (*body.Reader, error) {
	if f.closed.Load() {
		return nil, body.ErrTooLate
	}
	if f.published.Load() {
		if o := f.outcome.object; f.outcome.kind != offered || f.outcome.hasBody || !o.Fresh(o.Age(now)) {
			return nil, body.ErrTooLate
		}
	}
	return f.spool.NewReader(1 + f.engine.MaxWaiters)
}

// sentAsIs reports whether the upstream has seen the leader's request unchanged. A
// waiter may ask once the fill has an outcome.
func (f *fill) sentAsIs() bool { return f.trial || f.handedOver != nil }

// purgedBefore reports whether a purge has made the fill too old for a request that
// arrived at a position. Until the response's tags are known, only a purge that covers
// it whatever they are counts.
func (f *fill) purgedBefore(arrival purge.Position) bool {
	if f.published.Load() && f.outcome.object != nil {
		subject := f.outcome.object.Subject()
		return f.responseWatch.CoveredBy(arrival, &subject)
	}
	subject := purge.ByKey(f.plan.Key)
	return f.keyWatch.CoveredBy(arrival, &subject)
}

// run is the fill's life. Whichever way it ends, waiters get an outcome and readers
// get an end.
func (f *fill) run() error {
	stack.GrowForFill()
	defer f.end()
	if f.handedOver != nil {
		f.storeOrHandOver(f.handedOver)
	} else {
		f.obtain()
	}
	f.returned = true
	return nil
}

// obtain gets the response from the fleet or the upstream, unless the store has it by now.
func (f *fill) obtain() {
	vary, needed := f.findStale()
	if !needed {
		f.endAsNeedless()
		return
	}
	if f.class != solo && f.lease == nil && f.takeFromFleet(vary) {
		return
	}
	f.storeOrHandOver(f.fetch())
}

// endAsNeedless sends the waiters back to the store.
func (f *fill) endAsNeedless() {
	f.outcome.kind = needless
	f.publish()
}

// publish wakes the waiters, to act on the outcome. Only the first call counts.
func (f *fill) publish() {
	if !f.published.Swap(true) {
		close(f.ready)
	}
}

func (f *fill) end() {
	defer f.spool.Close()
	if f.unwatchLife != nil {
		f.unwatchLife()
	}
	if !f.published.Load() {
		f.outcome = outcome{kind: panicked, failed: true}
		f.publish()
	}
	if !f.returned && f.unshared == nil { // a panic may have left the response open
		f.cancel()
	}
	if !f.outcome.failed { // no waiter needs it, and a slow one must not keep it in memory
		f.stale.Release()
	}
	f.ticket.Leave()
	f.tellFleet(nil)
}

// release ends a use of the fill.
func (f *fill) release() {
	if f.users.Add(-1) > 0 {
		return
	}
	f.dropUnshared()
	if f.releaseBody != nil {
		f.releaseBody()
	}
	if f.outcome.failed {
		f.stale.Release()
	}
	f.whole.Release()
	f.recycle()
}

// dropUnshared ends the fetch of a response that was kept for the leader.
func (f *fill) dropUnshared() {
	if f.unshared != nil {
		f.unshared.Close()
		f.cancel()
	}
}
