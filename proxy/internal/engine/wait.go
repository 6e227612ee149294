package engine

import (
	"errors"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// wait blocks until the fill has an outcome, and acts on it.
func (t *transaction) wait() state {
	f, leader := t.waiter.fill, t.waiter.leader
	end := t.awaitOutcome()
	t.result.Time = t.engine.Now()
	switch end {
	case callerLeft:
		return t.abandon(t.waiter.outcome())
	case timedOut:
		return t.retryIn(t.class + fillClass(t.plan.credentials()))
	case hasOutcome:
	}
	o := &f.outcome
	if leader && errors.Is(o.err, message.ErrLeaderOnly) {
		t.result.Err = o.err
		return t.abandon(vocab.Pass)
	}
	t.result.UpstreamStatus = o.status
	if leader && o.failed && (f.stale != nil || !t.loaded) {
		t.setStored(f.stale.Pin()) // the fill has looked more recently
	}

	switch {
	case o.failed && t.hasStandIn(),
		o.kind == keptStale && leader: // even if the copy has run out since the fill looked
		return t.answerStored(vocab.Stale, vocab.IfError)
	case o.kind == offered:
		return share
	case o.kind == cacheable:
		return t.afterTrial(f)
	case o.kind == unshared && leader:
		return takeOver
	case o.kind == unshared:
		return t.afterUnshared(f)
	case o.kind == keptStale:
		return t.retryIn(t.variantClass(f.stale.Vary) + t.audienceClass())
	case o.kind == needless:
		return t.retryIn(t.class)
	}
	return t.refuse(http.StatusBadGateway, vocab.UpstreamUnreachable, "the upstream gave no valid answer") // the fill panicked
}

// afterUnshared sends a waiter upstream at once if it would get a response like the
// leader's. Otherwise it tries again, with the waiters that are like it.
func (t *transaction) afterUnshared(f *fill) state {
	switch o := &f.outcome; {
	case t.plan.Audience < f.plan.Audience: // it may have been private only because of the leader's credentials
		return t.retryIn(t.class + t.audienceClass())
	case o.variant != nil && !t.selector.Selects(o.variant):
		return t.retryIn(t.variantClass(o.variant.Vary))
	case o.holdsFor == leaderAlone && t.rounds == 1, // a second such response shows that it holds for others too
		o.holdsFor == sameForm && t.plan.form() != f.plan.form():
		return t.retryIn(t.class + t.formClass())
	}
	reason := f.outcome.reason
	t.waiter.leave()
	return t.hitForMissBy(reason)
}

// maxTokenWait is how long a request with a token waits for another user's fetch of
// a key that is not known to be shareable. Such requests are often long polls.
const maxTokenWait = 500 * time.Millisecond

type waitEnd uint8

const (
	hasOutcome waitEnd = iota
	callerLeft
	timedOut // see maxTokenWait
)

// awaitOutcome blocks until the fill has an outcome, or the request stops waiting.
// Interim responses go to the leader only: they come before it is known who may see
// the rest.
func (t *transaction) awaitOutcome() waitEnd {
	t.engine.waiting.Add(1)
	defer t.engine.waiting.Add(-1)
	f, gone := t.waiter.fill, t.caller.WillWait().Done()
	var interim chan *message.Response
	var expired <-chan time.Time
	if t.waiter.leader {
		interim = f.interim
	} else if t.stored == nil && !t.cacheable && t.plan.hasToken() && t.plan.credentials() != f.plan.credentials() {
		expired = time.After(maxTokenWait - t.result.Time.Sub(t.plan.Arrived))
	}
	for {
		select {
		case res := <-interim:
			t.inform(res)
		case <-f.ready:
			if len(interim) == 0 {
				return hasOutcome
			}
		case <-expired:
			return timedOut
		case <-gone:
			return callerLeft
		}
	}
}

// retryIn leaves a fill that had nothing for this request. If the store has nothing
// either, the request joins a fill of the next fillClass.
func (t *transaction) retryIn(next fillClass) state {
	t.waiter.leave()
	t.class, t.result.Forward, t.result.UpstreamStatus = next, "", 0
	return lookUp
}
