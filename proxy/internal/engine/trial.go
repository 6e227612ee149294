package engine

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// endTrial gives the leader the answer to its partial request, which has shown that
// the resource can be shared. o describes that answer. One fill for the whole response
// follows, though after a HEAD only once a GET asks for it.
func (f *fill) endTrial(got *fetched, o *store.Object) {
	if f.plan.Request.Method != http.MethodHead {
		f.startSuccessor()
	}
	f.outcome = outcome{kind: cacheable, status: got.status, object: o}
	if got.mixesCodings(&f.plan) { // the leader waits for the whole response instead
		got.Close()
	} else {
		f.unshared = got.Response
	}
	f.publish()
}

// startSuccessor starts the fill that follows a trial, in the trial's place, so that
// the waiters and any later request find it there. It takes over the lease, and so
// other replicas go on waiting too.
func (f *fill) startSuccessor() {
	e, class := f.engine, f.class
	if class == solo {
		class = ""
	}
	e.fills.Join(f.plan.Key+string(class),
		func(running *fill) bool { return running != f && !running.closed.Load() },
		func() *fill {
			next := e.takeFill(&f.plan, f.plan.Key)
			next.class, next.background, next.lease = class, true, f.lease
			next.leaderless.Store(true)
			f.lease = nil
			return next.prepare(e.Store.Log().Position())
		},
		(*fill).run)
}

// afterTrial is a request's way on from a trial that has ended as cacheable.
func (t *transaction) afterTrial(f *fill) state {
	if t.waiter.leader && f.unshared != nil {
		return takeOver
	}
	o := f.outcome.object
	if t.plan.Request.Method != http.MethodHead || f.plan.Request.Method != http.MethodHead {
		t.cacheable = o.Audience >= t.plan.Audience
		t.detour()
		return t.retryIn(t.class)
	}
	// No fill follows while only HEADs ask, so they share the trial's head, unless that
	// answers the leader's validators or what a rule leaves out of the key.
	if f.plan.Conditional || f.plan.Shaped || o.Audience < t.plan.Audience || !t.selector.Selects(o) || f.purgedBefore(t.arrival) {
		t.waiter.leave()
		return t.hitForMissBy(vocab.None)
	}
	t.result.Response, t.result.Outcome = o.Head.Response(), vocab.Collapsed
	return done
}
