package engine

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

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
			switch length, obstacle := w.body.AwaitLength(t.caller.WillWait()); {
			case obstacle == vocab.None:
				res.Length = length
			case obstacle == vocab.NoMemory || obstacle == vocab.NotAdmitted || w.leader && w.fill.sentAsIs():
				// The whole response answers a range too, and costs no further fetch.
			case obstacle == vocab.Truncated && !t.lastRound() && t.caller.WillWait().Err() == nil:
				return t.retryIn(t.class)
			default:
				w.leave()
				return t.passFor(obstacle)
			}
		}
		res.Body = t.resumable(w.body, res)
		r.Response, r.unwatch = res, message.OnEnd(t.caller.WillWait(), w.body.Interrupt)
	}

	r.Object, r.Outcome, r.Reason, r.Err = o.object.Pin(), w.outcome(), o.reason, o.err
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
	return t.afterAnswer()
}

// suits reports whether a waiter may have the response that another request
// fetched. If not, it returns the class of the waiters that are like it.
func (t *transaction) suits(f *fill) (next fillClass, suits bool) {
	o := f.outcome.object
	switch {
	case f.purgedBefore(t.arrival): // all that a purge has covered go together for one new fetch
		f.closed.Store(true)
		t.detour()
		return t.class, false
	case o.Kind == store.Negative && o.Key != t.plan.negativeKey(false) && o.Key != t.plan.negativeKey(t.plan.partial()):
		return t.variantClass(o.Vary) + t.formClass() + fillClass(t.plan.credentials()), false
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
	if !f.sentAsIs() && t.needsOwnFetch(f.unshared, reason) {
		f.dropUnshared() // at once: the pass may need its place under the cap on requests
		t.waiter.leave()
		return t.passFor(reason)
	}
	r := &t.result
	r.Response, r.Outcome, r.Reason, r.Err = f.unshared, vocab.Pass, reason, f.outcome.err
	r.Final = f.sentAsIs()
	if f.outcome.kind == cacheable || reason == vocab.NotAdmitted { // nothing in the response rules out sharing it
		r.Outcome = vocab.Miss
	}
	r.Response.Header = t.engine.forClients(r.Response.Header)
	r.unwatch = message.OnEnd(t.caller.WillWait(), f.cancel)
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
	// A signature may cover the method, the validators and the range that the fill left out.
	if t.plan.partial() && (res.Status == http.StatusBadRequest || res.Status == http.StatusUnauthorized || res.Status == http.StatusForbidden) {
		return true
	}
	if !t.plan.WantsRange(res.Status) {
		return false
	}
	status, part := rfc9111.Range(t.plan.Request.Header, res.Header, max(res.Length, 0), t.result.Time)
	return status == http.StatusOK || part.Start > maxSkip
}
