package engine

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/keying"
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
	f.outcome.status = got.status
	f.outcome.failed = got.Status >= http.StatusInternalServerError && got.refreshed == nil
	if f.outcome.failed && f.keepsStale(got.Received) {
		f.keepStale(got)
		return
	}
	verdict := f.engine.judge(got, &f.plan)
	if verdict.Refusal != vocab.None {
		f.giveUp(got, verdict.Refusal)
		f.handOver(got, verdict.Refusal)
		return
	}

	o, head := f.newObject(got, &verdict)
	hasBody := got.Body != nil && got.refreshed == nil
	var obstacle vocab.Reason
	if hasBody {
		obstacle = f.spool.Expect(got.Length, f.engine.Store.Admission(o))
	}
	// A body that will not be stored is still offered, unless only the leader waits.
	if obstacle != vocab.None && f.streamThrough(got, obstacle) <= 1 && !f.leaderless.Load() {
		f.handOver(got, obstacle)
		return
	}

	defer got.Close()
	f.outcome.kind, f.outcome.object, f.outcome.reason = offered, o, cmp.Or(o.Reason, obstacle)
	f.outdated = f.outdated || o.Kind == store.Good && f.stale != nil
	if got.Length > fleet.MaxBody { // the other replicas need not wait for the body
		f.tellFleet(newNote("", vocab.TooLarge, got.Status, "", got.Received))
	}
	switch old := got.refreshed; {
	case old != nil:
		f.commit(got, head, old.Body.Share(), old.Trailer)
	case !hasBody:
		f.commit(got, head, body.Body{}, nil)
	default:
		defer f.boundFleetWait(got.Status)()
		f.receive(got, head, obstacle == vocab.None)
	}
}

// keepStale leaves the stale copy in place of a failure, and has nobody refresh it
// for a negative TTL.
func (f *fill) keepStale(got *fetched) {
	got.Close()
	if negativeTTL := f.plan.Policy.NegativeTTL; got.failure != vocab.Overloaded {
		f.stale.BackOff(got.Received.Add(negativeTTL))
		failing := newNote("", vocab.UpstreamError, got.Status, f.stale.Tags, got.Received)
		failing.Kind, failing.Lifetime = store.Memo, negativeTTL
		f.tellFleet(failing)
	}
	f.outcome.kind = keptStale
	f.publish()
}

// handOver keeps a response for the leader, whose state takeOver reads it.
func (f *fill) handOver(got *fetched, reason vocab.Reason) {
	f.unshared, f.outcome = got.Response, outcome{kind: unshared, failed: f.outcome.failed, status: got.status, reason: reason}
	f.publish()
}

// newObject returns the stored form of a response, less its body, and the head
// that it was made from.
func (f *fill) newObject(got *fetched, v *rfc9111.Verdict) (*store.Object, *message.Response) {
	o := &store.Object{
		Key: f.plan.Key, Born: got.Received.Add(-v.Age).UnixNano(), Freshness: v.Freshness,
		Extra: &store.Extra{Tags: got.tags, Vary: keying.Vary(got.Header.Joined("Vary"))},
	}
	if v.Negative {
		o.Key, o.Kind, o.Reason = f.plan.negativeKey(), store.Negative, cmp.Or(got.failure, vocab.UpstreamError)
	}
	o.Variant = strings.Clone(f.selector.Variant(o.Vary))
	if language := got.Header.Joined("Content-Language"); language != "" {
		o.Alias = strings.Clone(f.selector.Alias(o.Vary, language))
	}
	head := &message.Response{Status: got.Status, Phrase: got.Phrase, Length: got.Length}
	head.Header = slices.DeleteFunc(f.engine.forClients(slices.Clone(got.Header)), func(field message.Field) bool {
		withheld := field.IsAny(v.Withheld...)
		if withheld {
			f.outcome.withheld = append(f.outcome.withheld, field)
		}
		return withheld || field.Is("Age")
	})
	o.SetHead(head)
	o.Compressible = store.Compressible(head)
	return o, head
}

// receive moves the body into the spool, and commits it if it arrives whole while
// the fill is still storing. Waiters are told as soon as there is a pause. They see
// the last bytes only after the commit, so that a client that has the response will
// find it stored.
func (f *fill) receive(got *fetched, head *message.Response, storing bool) {
	defer f.publish()
	timeout := f.engine.UpstreamTimeout
	stalled := time.AfterFunc(timeout, f.cancel)
	defer stalled.Stop()
	// A body with no stated length may have no end, and a fill holds memory and the
	// purge log for as long as it is storing.
	deadline := time.Now().Add(timeout)
	if got.Length != message.Unknown {
		deadline = deadline.Add(min(9*timeout, time.Hour))
	}

	for {
		if !storing || !got.Body.Ready() {
			f.publish() // the waiters of a streamed miss wake here
		}
		stalled.Stop()
		if !f.spool.AwaitDemand() {
			return
		}
		stalled.Reset(timeout)
		obstacle, err := f.spool.Receive(got.Body)
		switch {
		case obstacle != vocab.None || errors.Is(err, io.EOF):
		case err != nil:
			obstacle = vocab.Truncated
			f.engine.Log.Warn().Err(err).Str("path", message.PathOf(f.plan.Target)).Msg("the upstream's body was cut short")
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
				f.commit(got, head, f.spool.Seal(), got.Body.Trailer())
			}
			f.spool.Complete(got.Body.Trailer())
		}
		if err != nil {
			return
		}
	}
}

// streamThrough gives up storing, lets the body go on to the waiters that the fill
// has now, and returns how many those are.
func (f *fill) streamThrough(got *fetched, obstacle vocab.Reason) (waiters int) {
	f.giveUp(got, obstacle)
	f.dropPositions()
	return f.spool.Slide(obstacle)
}

// commit gives the response its body, whose reference it takes over, and stores it
// unless a purge has overtaken it.
func (f *fill) commit(got *fetched, head *message.Response, content body.Body, trailer message.Header) {
	o := f.outcome.object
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
	f.whole = o.Compact()
	f.tellFleet(o)

	obstacle := f.engine.Store.Put(o, f.since)
	switch {
	case o.Kind == store.Negative: // its own reason says why the URL is not cached
		obstacle = vocab.None
	case obstacle != vocab.None:
		f.giveUp(got, obstacle)
	default:
		f.engine.removeNote(&f.plan, &f.selector)
		if f.stale != nil && f.stale.Vary != o.Vary {
			f.dropStale()
		}
	}
	if !f.published.Load() {
		f.outcome.hasBody, f.outcome.reason = true, cmp.Or(f.outcome.reason, obstacle)
		f.publish()
	} else if obstacle != vocab.None {
		f.engine.Observer.NotStored(obstacle, f.plan.Target)
	}
}

// giveUp leaves a note of why the response is not stored, and lets the other
// replicas go on. The stale copy goes too if the response shows it to be out of date.
func (f *fill) giveUp(got *fetched, reason vocab.Reason) {
	since := f.since
	if reason == vocab.Purged {
		since = f.engine.Store.Log().Position()
	} else if !f.outcome.failed && reason != vocab.Truncated {
		f.dropStale()
	}
	if note := f.engine.noteUnstored(&f.plan, got, reason, since); note.Kind == store.Marker {
		f.tellFleet(note)
	}
	f.tellFleet(nil)
}

func (f *fill) dropStale() {
	if f.stale != nil {
		f.outdated = true
		f.engine.Store.Remove(f.stale)
	}
}
