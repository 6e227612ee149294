package engine

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// storeOrHandOver is the second half of a fill, and the one way in which a response
// from the upstream is stored. It keeps the stale copy in place of a failure, hands the
// leader a response that cannot be shared, or shares and stores the response.
func (f *fill) storeOrHandOver(got *fetched) {
	f.outcome.err = got.err
	if got.void() {
		f.endAsNeedless()
		return
	}
	f.outcome.status = got.status
	f.outcome.failed = got.refreshed == nil && got.isFailure()
	if f.outcome.failed && f.keepsStale(got.Received) {
		f.keepStale(got)
		return
	}
	verdict := f.engine.judge(got, &f.plan)
	if verdict.Refusal != vocab.None {
		if f.plan.Audience == rfc9111.Anonymous && f.outdates(got, verdict.Refusal) {
			f.ticket.Overtake(got.variant(&f.selector))
		}
		f.giveUp(got, verdict.Refusal)
		f.handOver(got, verdict.Refusal)
		return
	}

	if got.sliced && got.partial {
		got.asWhole(&f.plan)
	}
	o := f.newObject(got, &verdict)
	if o.Kind == store.Good {
		f.ticket.Overtake(o)
		if got.partial {
			f.endTrial(got, o)
			return
		}
		if got.sliced {
			f.storeSliced(got, o)
			return
		}
	}
	hasBody := got.Body != nil && got.refreshed == nil
	f.outcome.object = o
	var obstacle vocab.Reason
	if hasBody {
		obstacle = f.spool.Expect(got.Length)
	}
	// A body that will not be stored is still offered, unless only the leader waits.
	if obstacle != vocab.None && f.streamThrough(got, obstacle) <= 1 && !f.leaderless.Load() {
		f.handOver(got, obstacle)
		return
	}

	defer got.Close()
	f.outcome.kind, f.outcome.reason = offered, cmp.Or(o.Reason, obstacle)
	f.outdated = f.outdated || o.Kind == store.Good && f.stale != nil
	if got.Length > fleet.MaxBody { // the other replicas need not wait for the body
		f.tellFleet(newNote("", vocab.TooLarge, got.Status, "", got.Received))
	}
	switch old := got.refreshed; {
	case old != nil:
		f.commit(got, old.Body.Share(), old.Trailer)
	case !hasBody:
		f.commit(got, f.engine.Store.Memory().Copy(nil), nil)
	default:
		defer f.boundFleetWait(got.Status)()
		f.receive(got, obstacle == vocab.None)
	}
}

// keepStale leaves the stale copy in place of a failure.
func (f *fill) keepStale(got *fetched) {
	got.Close()
	if got.failure != vocab.Overloaded {
		f.backOff(got)
	}
	f.outcome = outcome{kind: keptStale, failed: true, status: got.status}
	f.publish()
}

// backOff has nobody refresh the stale copy for a while, on any replica.
func (f *fill) backOff(got *fetched) {
	now, pause := f.engine.Now(), f.plan.Policy.NegativeTTL
	if got.Status == http.StatusTooManyRequests {
		pause = rfc9111.BackOff(got.Header, now, pause)
	}
	f.stale.BackOff(now.Add(pause))
	failing := newNote("", vocab.UpstreamError, got.Status, f.stale.Tags, now)
	failing.Kind, failing.Lifetime = store.Memo, pause
	f.outdated = false
	f.tellFleet(failing)
}

// handOver keeps a response for the leader, whose state takeOver reads it.
func (f *fill) handOver(got *fetched, reason vocab.Reason) {
	f.unshared = got.Response
	f.outcome = outcome{kind: unshared, failed: f.outcome.failed, status: got.status, reason: reason, err: got.err}
	switch {
	case got.failsCondition() || f.stale != nil && rfc9111.ConcernsRequester(got.Status, f.plan.Audience):
		f.outcome.holdsFor = leaderAlone
	case got.partial:
		f.outcome.holdsFor = sameForm
	}
	if reason == vocab.TooLarge {
		f.outcome.variant = got.variant(&f.selector)
	}
	f.publish()
}

// newObject returns the stored form of a response, less its body. Its head is made from
// f.head, and is the fill's until the commit.
func (f *fill) newObject(got *fetched, v *rfc9111.Verdict) *store.Object {
	o := got.variant(&f.selector)
	o.Key, o.Born, o.Freshness, o.Tags = f.plan.Key, got.Received.Add(-v.Age).UnixNano(), v.Freshness, got.tags
	if v.Negative {
		o.Key, o.Kind, o.Reason = f.plan.negativeKey(got.partial), store.Negative, cmp.Or(got.failure, vocab.UpstreamError)
	}
	head := &f.head
	*head = message.Response{Status: got.Status, Phrase: got.Phrase, Length: got.Length, Header: append(head.Header[:0], got.Header...)}
	if v.Negative && got.Body == nil { // an error in answer to HEAD is stored without its content
		head.Length = 0
	}
	head.Header = slices.DeleteFunc(f.engine.forClients(head.Header), func(field message.Field) bool {
		withheld := field.IsAny(v.Withheld...)
		if withheld {
			f.outcome.withheld = append(f.outcome.withheld, field)
		}
		return withheld || field.Is("Age")
	})
	o.Head, f.packed = message.PackHead(f.packed, head)
	o.Status, o.Compressible = uint16(head.Status), store.Compressible(head)
	return o
}

// commit gives the response its body, whose reference it takes over, and stores it
// unless a purge has overtaken it.
func (f *fill) commit(got *fetched, content body.Body, trailer message.Header) {
	o, head := f.outcome.object, &f.head
	if f.published.Load() { // waiters hold the object without a body, which must not change
		o = o.Clone()
	}
	o.Body, o.Trailer = content, trailer
	if head.Length == message.Unknown {
		head.Length = content.Len()
		o.SetHead(head)
	}
	if got.refreshed != nil {
		for _, e := range got.refreshed.Encoded {
			o.Encoded = append(o.Encoded, e.Relabelled(head))
		}
	}
	o.ParseMarkup()
	f.commitWhole(got, o.Compact())
}

// commitWhole is the end of commit, for an object that changes no more.
func (f *fill) commitWhole(got *fetched, o *store.Object) {
	f.whole = o
	obstacle := f.engine.Store.Put(o, f.since, putTurn{f})
	switch {
	case o.Kind == store.Negative: // its own reason says why the URL is not cached
		obstacle = vocab.None
	case obstacle == vocab.None:
		f.removeNote()
		if f.stale != nil && f.stale.Vary != o.Vary {
			f.engine.Store.Remove(f.stale)
		}
	case obstacle != vocab.Overtaken:
		f.giveUp(got, obstacle)
	case got.refreshed == nil: // the later response may never be stored, and clients have seen this one
		f.dropStored()
	}
	if !f.published.Load() {
		f.outcome.hasBody, f.outcome.reason = true, cmp.Or(f.outcome.reason, obstacle)
		f.publish()
	} else if obstacle != vocab.None {
		f.engine.Observer.NotStored(obstacle, f.plan.Target)
	}
}

// giveUp leaves a note of why the response is not stored, and lets the other
// replicas go on. The stored copy goes too if the response shows it to be out of date.
func (f *fill) giveUp(got *fetched, reason vocab.Reason) {
	if f.outdates(got, reason) {
		f.dropStored()
	}
	since := f.since
	if reason == vocab.Purged {
		since = f.engine.Store.Log().Position()
	}
	// The fleet has one marker for all forms of request.
	if note := f.engine.noteUnstored(&f.plan, &f.selector, got, reason, since); note.Kind == store.Marker && !got.partial {
		f.tellFleet(note)
	}
	f.tellFleet(nil)
}

// outdates reports whether a response that is not stored still takes the place of
// the one that is.
func (f *fill) outdates(got *fetched, reason vocab.Reason) bool {
	switch {
	case f.outcome.failed || got.partial || reason == vocab.Truncated:
		return false
	case reason == vocab.Purged: // a soft purge leaves the stored copy, which stays if a 304 has confirmed it
		return got.refreshed == nil
	}
	return !rfc9111.ConcernsRequester(got.Status, f.plan.Audience)
}

// dropStored removes the request's stored variant, unless it comes from a later fetch.
func (f *fill) dropStored() {
	if f.engine.Store.RemoveVariant(f.plan.Key, &f.selector, f.plan.Audience, removeTurn{f}) {
		f.outdated = true
	}
}
