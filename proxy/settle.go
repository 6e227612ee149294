package proxy

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The second half of a fill: what becomes of the response.

// settle keeps the stale copy, hands the response to the leader, or stores it.
func (f *fill) settle(got *fetched) {
	f.outcome.status, f.outcome.failed = got.status, got.Status >= http.StatusInternalServerError && got.refreshed == nil
	if f.outcome.failed && f.standsIn(got.Received) {
		f.keepStale(got)
		return
	}
	verdict := f.p.judge(got, f.policy)
	if verdict.Refusal == vocab.None && got.refreshed == nil && got.Body != nil && !f.spool.expect(got.Length) {
		verdict.Refusal = vocab.NoMemory
	}
	if verdict.Refusal != vocab.None {
		got.parseTags()
		f.unstored(verdict.Refusal, got.Status, got.tags)
		f.handOver(got.Response, verdict.Refusal)
		return
	}

	defer f.cancel()
	defer got.Close()
	r := f.describe(got, &verdict)
	f.outcome.next, f.outcome.response = share, r
	if verdict.Negative {
		f.outcome.reason = cmp.Or(got.failure, vocab.UpstreamError)
		r.Kind, r.Reason = store.Negative, f.outcome.reason
	}
	if f.outdated = r.Kind == store.Good && f.stale != nil; got.Length > fleet.MaxBody { // the others need not wait for the body
		f.tellFleet(newNote(vocab.TooLarge, got.Status, got.tags, got.Received))
	}
	switch old := got.refreshed; {
	case old != nil:
		for _, e := range old.Encoded {
			r.Encoded = append(r.Encoded, relabel(got.Response, e))
		}
		f.commit(got.Response, old.Body, old.Trailer, old.Loan)
	case got.Body == nil:
		f.commit(got.Response, nil, nil, nil)
	default:
		defer f.boundFleetWait(got.Status)()
		f.pump(got)
	}
}

// keepStale leaves the stale copy in place of a failure, and has nobody refresh
// it for a negative TTL.
func (f *fill) keepStale(got *fetched) {
	got.Close()
	f.cancel()
	if got.failure != vocab.Overloaded {
		f.stale.BackOff(got.Received.Add(f.policy.NegativeTTL))
		failing := newNote(vocab.UpstreamError, got.Status, f.stale.Tags, got.Received)
		failing.Kind, failing.Lifetime = store.Memo, f.policy.NegativeTTL
		f.tellFleet(failing)
	}
	f.outcome.next = keepStale
	f.publish()
}

// handOver gives the leader a response that nobody else may see.
func (f *fill) handOver(res *message.Response, reason vocab.Reason) {
	f.outcome.next, f.outcome.reason = disperse, reason
	f.publish()
	select {
	case f.handover <- res:
	case <-f.leaderGone:
		res.Close()
		f.cancel()
	}
}

// describe makes the stored form of a response, less its body.
func (f *fill) describe(got *fetched, v *rfc9111.Verdict) *store.Response {
	r := &store.Response{
		Born: got.Received.Add(-v.Age).UnixNano(), Freshness: v.Freshness,
		Extra: &store.Extra{Tags: got.tags, Vary: keying.Vary(got.Header.Joined("Vary"))},
	}
	r.Variant = strings.Clone(f.asker.Variant(r.Vary))
	if language := got.Header.Joined("Content-Language"); language != "" {
		r.Alias = strings.Clone(f.asker.Alias(r.Vary, language))
	}
	got.Header = slices.DeleteFunc(forClients(got.Header), func(field message.Field) bool {
		withheld := field.IsAny(v.Withheld...)
		if withheld {
			f.outcome.withheld = append(f.outcome.withheld, field)
		}
		return withheld || field.Is("Age")
	})
	r.SetHead(got.Response)
	r.Compressible = f.p.compressible(got.Response)
	return r
}

// pump moves the body into the spool, and commits it if it arrives whole.
// Waiters are told as soon as there is a pause, and see the last bytes only
// after the commit, so that a client that has the response will find it stored.
func (f *fill) pump(got *fetched) {
	defer f.publish()
	buf := message.GetBuffer()
	defer buf.Release()
	timeout := f.p.cfg.UpstreamTimeout.Duration
	stalled := time.AfterFunc(timeout, f.cancel)
	defer stalled.Stop()
	// A body with no stated length may have no end. Any fill holds memory and
	// the purge log for as long as it is storing.
	deadline := time.Now().Add(timeout)
	if got.Length != message.Unknown {
		deadline = deadline.Add(min(9*timeout, time.Hour))
	}

	for storing := true; f.spool.awaitDemand(); {
		if !got.Body.Ready() {
			f.publish()
		}
		stalled.Reset(timeout)
		n, err := got.Body.Read(buf[:])
		stalled.Stop()
		ended := errors.Is(err, io.EOF)

		obstacle := f.spool.write(buf[:n], !ended)
		if obstacle == vocab.None && err == nil && time.Now().After(deadline) {
			obstacle = vocab.TooSlow
		}
		if obstacle == vocab.None && err != nil && !ended {
			obstacle = vocab.Truncated
			f.p.noisy.Warn().Err(err).Str("path", message.PathOf(f.req.Target)).Msg("the upstream's body was cut short")
		}
		if storing && obstacle != vocab.None {
			storing = false
			f.p.counters.countReason(obstacle, f.req.Target)
			f.unstored(obstacle, got.Status, got.tags)
			f.dropMarks()
			f.spool.slide()
			f.publish()
		}
		if ended && storing {
			body, loan := f.spool.whole()
			f.commit(got.Response, body, got.Body.Trailer(), loan)
		}
		if ended {
			f.spool.complete(got.Body.Trailer())
		}
		if err != nil {
			return
		}
	}
}

// commit stores the complete response, unless a purge has overtaken it.
func (f *fill) commit(res *message.Response, body []byte, trailer message.Header, loan *store.Loan) {
	r := f.outcome.response.Clone()
	r.Body, r.Trailer, r.Loan = body, trailer, loan
	if res.Length == message.Unknown {
		sized := *res
		sized.Length = int64(len(body))
		r.SetHead(&sized)
	}
	f.final = r.Compact()
	f.tellFleet(r)

	var obstacle vocab.Reason
	if r.Kind == store.Negative {
		f.p.store.Put(f.key+f.credentials(), r, f.mark)
	} else if obstacle = f.p.store.Put(f.key, r, f.mark); obstacle == vocab.None {
		f.clearNote()
		if f.stale != nil && f.stale.Vary != r.Vary {
			f.dropStale()
		}
	} else {
		f.unstored(obstacle, res.Status, r.Tags)
	}
	if !f.published.Load() {
		f.outcome.response, f.outcome.whole = r, true
		f.outcome.reason = cmp.Or(f.outcome.reason, obstacle)
		f.publish()
	} else if obstacle != vocab.None {
		f.p.counters.countReason(obstacle, f.req.Target)
	}
}

// unstored notes why the response is not stored. The stale copy goes too if
// the response shows it to be out of date.
func (f *fill) unstored(reason vocab.Reason, status int, tags store.Tags) {
	mark := f.mark
	if reason == vocab.Purged {
		mark = f.p.store.Mark()
	} else if !f.outcome.failed && reason != vocab.Truncated {
		f.dropStale()
	}
	note := newNote(reason, status, tags, f.p.now())
	if f.p.store.Put(markerKey(f.key, f.audience), note, mark); note.Kind == store.Marker {
		f.tellFleet(note)
	}
	f.tellFleet(nil)
}

func (f *fill) dropStale() {
	if f.stale != nil {
		f.outdated = true
		f.p.store.Remove(f.key, f.stale)
	}
}

func (f *fill) clearNote() {
	key := markerKey(f.key, f.audience)
	if note := f.p.store.Note(key, &f.asker, f.p.now()); note != nil {
		f.p.store.Remove(key, note)
	}
}
