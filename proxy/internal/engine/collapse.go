package engine

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// A fillClass extends a key, to keep apart fills that cannot serve each other's
// requests. A request's class starts as its variant, if the key is known to vary,
// and grows with what it learns from a fill that did not suit it.
type fillClass string

// solo is the class of a request that needs a fill of its own. Nobody joins it.
const solo fillClass = "\nsolo"

// maxRounds bounds how many fills a request joins. The last is solo.
const maxRounds = 4

func (t *transaction) variantClass(vary string) fillClass {
	if vary == "" {
		return ""
	}
	return fillClass("\nvary=" + vary + t.selector.Variant(vary))
}

func (t *transaction) audienceClass() fillClass {
	return fillClass("\naudience=" + string('0'+rune(t.plan.Audience)))
}

// waiter is a request's place at a fill. While its body is open, the fill keeps its
// own objects pinned. The zero value is at no fill.
type waiter struct {
	fill   *fill
	body   *body.Reader
	leader bool // the fill sends this request
}

func (w *waiter) leave() {
	if w.leader {
		w.fill.leaderless.Store(true)
	}
	if w.body != nil {
		_ = w.body.Close()
	}
	*w = waiter{}
}

func (w *waiter) outcome() vocab.Outcome {
	if w.leader {
		return vocab.Miss
	}
	return vocab.Collapsed
}

// join makes the request a waiter at the fill of its class, or the leader of a new one.
func (t *transaction) join() state {
	t.rounds++
	switch {
	case t.probed != nil || t.rounds == maxRounds || t.stored != nil && !t.stored.Shareable():
		t.class = solo
	case t.rounds == 1:
		t.class = t.variantClass(t.vary)
	}
	t.result.Forward = t.missKind()

	key, w := strings.Clone(t.plan.Key), &t.waiter
	tryJoin := func(running *fill) bool {
		if t.class == solo {
			return false
		}
		var err error
		w.body, err = running.addWaiter(t.result.Time)
		return err == nil || errors.Is(err, body.ErrTooMany)
	}
	startFill := func() *fill {
		f := t.newFill(key)
		w.body, _ = f.spool.NewReader(1) // the first cannot fail
		return f
	}
	// If there is no fill to join, Join calls startFill, and then run on a new goroutine.
	flight, started := t.engine.fills.Join(key+string(t.class), tryJoin, startFill, (*fill).run)
	w.fill, w.leader = flight.State(), started

	switch {
	case w.body != nil:
		return wait
	case t.hasStandIn():
		return t.answerStored(vocab.Stale, vocab.IfError)
	}
	return t.refuse(http.StatusServiceUnavailable, vocab.Overloaded, "too many requests are waiting for this response")
}

// refreshInBackground makes sure that a fill is replacing the stored variant.
func (t *transaction) refreshInBackground() {
	key := strings.Clone(t.plan.Key)
	t.engine.fills.Join(key+string(t.variantClass(t.vary)),
		func(running *fill) bool { return running.seen == t.stored },
		func() *fill {
			f := t.newFill(key)
			f.solo, f.background = false, true
			f.leaderless.Store(true)
			return f
		},
		(*fill).run)
}

// wait blocks until the fill has an outcome, and acts on it.
func (t *transaction) wait() state {
	f, leader := t.waiter.fill, t.waiter.leader
	if !t.awaitOutcome() {
		return t.abandon(t.waiter.outcome())
	}
	o := &f.outcome
	t.result.Time, t.result.UpstreamStatus = t.engine.Now(), o.status
	if leader && o.failed {
		t.setStored(f.stale.Pin()) // the fill has looked more recently
	}

	switch {
	case o.failed && t.hasStandIn(),
		o.kind == keptStale && leader: // even if the copy has run out since the fill looked
		return t.answerStored(vocab.Stale, vocab.IfError)
	case o.kind == offered:
		return share
	case o.kind == unshared && leader:
		return takeOver
	case o.kind == unshared && t.plan.Audience >= f.plan.Audience:
		t.waiter.leave()
		return t.probeFor(o.reason)
	case o.kind == unshared: // it may have been private only because of the leader's credentials
		return t.retryIn(t.class + t.audienceClass())
	case o.kind == keptStale:
		return t.retryIn(t.variantClass(f.stale.Vary) + t.audienceClass())
	case o.kind == needless:
		return t.retryIn(t.class)
	}
	return t.refuse(http.StatusBadGateway, vocab.UpstreamUnreachable, "the upstream gave no valid answer") // the fill panicked
}

// awaitOutcome returns false if the caller leaves first. Interim responses go to
// the leader only: they come before it is known who may see the rest.
func (t *transaction) awaitOutcome() bool {
	t.engine.waiting.Add(1)
	defer t.engine.waiting.Add(-1)
	f, gone := t.waiter.fill, t.caller.Context().Done()
	var interim chan *message.Response
	if t.waiter.leader {
		interim = f.interim
	}
	for {
		select {
		case res := <-interim:
			t.inform(res)
		case <-f.ready:
			if len(interim) == 0 {
				return true
			}
		case <-gone:
			return false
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

// share answers with the fill's response, whose body may still be arriving.
func (t *transaction) share() state {
	w, r := &t.waiter, &t.result
	o := &w.fill.outcome
	if !w.leader {
		if next, suits := t.suits(w.fill); !suits {
			return t.retryIn(next)
		}
	}
	if !o.hasBody {
		res := o.object.Head.Response()
		if res.Length == message.Unknown && t.plan.WantsRange(res.Status) { // a range is cut from a known length
			var obstacle vocab.Reason
			if res.Length, obstacle = w.body.AwaitLength(t.caller.Context()); obstacle != vocab.None {
				w.leave()
				return t.passFor(obstacle)
			}
		}
		res.Body = t.resumable(w.body, res)
		r.Response, r.unwatch = res, context.AfterFunc(t.caller.Context(), w.body.Interrupt)
	}

	r.Object, r.Outcome, r.Reason = o.object.Pin(), w.outcome(), o.reason
	switch negative := o.object.Kind == store.Negative; {
	case o.fromFleet && negative:
		r.Outcome, r.Reason, r.Forward = vocab.Negative, vocab.NegativeEntry, ""
	case o.fromFleet:
		r.Outcome, r.Reason, r.Forward = vocab.Hit, vocab.Fleet, ""
	case w.leader:
		r.Withheld = o.withheld
	case negative:
		r.Reason = vocab.NegativeEntry
	default:
		r.Reason = vocab.None
	}
	if !o.hasBody {
		r.waiter, t.waiter = t.waiter, waiter{}
	}
	return done
}

// suits reports whether a waiter may have the response that another request
// fetched. If not, it returns the class of the waiters that are like it.
func (t *transaction) suits(f *fill) (next fillClass, suits bool) {
	o := f.outcome.object
	switch {
	case o.Kind == store.Negative && f.plan.credentials() != t.plan.credentials():
		return t.variantClass(o.Vary) + t.audienceClass() + fillClass(t.plan.credentials()), false
	case o.Kind == store.Good && !o.Shareable():
		return solo, false
	case !t.selector.Selects(o):
		return t.variantClass(o.Vary), false
	case o.Kind == store.Good && o.Audience < t.plan.Audience:
		return t.class + t.audienceClass(), false
	}
	return "", true
}

// maxSkip is how much of an unshared response is read and dropped to reach a range.
// Further in, it is cheaper to ask the upstream for the range itself.
const maxSkip = 1 << 20

// takeOver answers a leader with the response that was fetched for it alone.
func (t *transaction) takeOver() state {
	f := t.waiter.fill
	reason := f.outcome.reason
	if t.needsOwnFetch(f.unshared, reason) {
		t.waiter.leave()
		f.dropUnshared() // at once: the pass may need its place under the cap on requests
		return t.passFor(reason)
	}
	r := &t.result
	r.Response, r.Outcome, r.Reason = f.unshared, vocab.Pass, reason
	if reason == vocab.NotAdmitted { // the response is cacheable, and only lost to more popular ones
		r.Outcome = vocab.Miss
	}
	r.Response.Header = t.engine.forClients(r.Response.Header)
	r.unwatch = context.AfterFunc(t.caller.Context(), f.cancel)
	r.waiter, t.waiter = t.waiter, waiter{}
	return done
}

// needsOwnFetch reports whether a leader has to send its request again, as it is.
// That is avoided where possible, because the URL may work only once.
func (t *transaction) needsOwnFetch(res *message.Response, reason vocab.Reason) bool {
	// A personal response has to be made from all that may identify the client. A
	// cached POST whose response is personal may have changed something, though.
	personal := reason != vocab.TooLarge && reason != vocab.NoMemory && reason != vocab.NotAdmitted
	if personal && t.plan.DropsUnnamed && !t.plan.CachedPost {
		return true
	}
	if !t.plan.WantsRange(res.Status) {
		return false
	}
	status, part := rfc9111.Range(t.plan.Request.Header, res.Header, max(res.Length, 0), t.result.Time)
	return status == http.StatusOK || part.Start > maxSkip
}
