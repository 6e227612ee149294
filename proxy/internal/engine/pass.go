package engine

import (
	"cmp"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func (t *transaction) passFor(reason vocab.Reason) state {
	t.passReason = reason
	return pass
}

func (t *transaction) probeFor(marked vocab.Reason) state {
	t.passReason = marked
	return probe
}

// pass sends the request upstream as it is, and the response to this caller alone.
func (t *transaction) pass() state {
	if t.plan.Looped {
		return t.refuseLoop()
	}
	return t.relay(t.fetchAsSent(), t.passReason)
}

// probe is pass for a request whose key has lately given responses that could not
// be shared. If this one can, a fill stores it after all.
func (t *transaction) probe() state {
	e, plan, marked := t.engine, t.plan, t.passReason
	since := e.Store.Log().Position()
	got := t.fetchAsSent()
	if t.caller.Context().Err() != nil {
		return t.relay(got, marked)
	}

	// An answer to HEAD, to validators, to a range, or to a request that a rule has
	// shaped cannot be stored. It still shows whether a fill's response could be.
	partial := plan.Request.Method == http.MethodHead || plan.Shaped || plan.Conditional && got.Status != http.StatusOK
	whole := got.asWhole()
	switch verdict := e.judge(whole, plan); {
	case verdict.Refusal != vocab.None:
		if old := t.marker; old != nil && !partial && (old.Reason != verdict.Refusal || old.Age(got.Received) > NoteLifetime/4) {
			e.noteUnstored(plan, got, verdict.Refusal, since)
		}
		return t.relay(got, verdict.Refusal)
	case whole.Length == message.Unknown && (marked == vocab.TooLarge || marked == vocab.TooSlow):
		return t.relay(got, marked) // only reading it all would tell, so the marker has to expire
	case partial:
		if t.marker != nil && !verdict.Negative {
			e.Store.Remove(t.marker)
		}
		return t.relay(got, marked)
	}
	got.since, t.probed = since, got
	return join
}

// fetchAsSent sends the caller's own request. The caller leaving cancels it.
func (t *transaction) fetchAsSent() *fetched {
	return t.engine.fetch(t.caller.Context(), t.plan, t.plan.Request, t.informer)
}

func (t *transaction) inform(res *message.Response) {
	res.Header = t.engine.forClients(res.Header)
	t.caller.Inform(res)
}

// relay ends the transaction with the response to the caller's own request.
func (t *transaction) relay(got *fetched, reason vocab.Reason) state {
	r := &t.result
	r.Time, r.UpstreamStatus, r.Forward = got.Received, got.status, "bypass"
	if reason == vocab.Method {
		r.Forward = "method"
	}
	if got.status == 0 && t.caller.Context().Err() != nil {
		return t.abandon(vocab.Pass)
	}
	got.Header = t.engine.forClients(got.Header)
	r.Response, r.Final, r.Outcome, r.Reason = got.Response, true, vocab.Pass, cmp.Or(got.failure, reason)
	return done
}

// asWhole returns, for a 304 or a 206, the head of the 200 that it stands for. It
// returns any other response as it is.
func (got *fetched) asWhole() *fetched {
	if got.Status != http.StatusNotModified && got.Status != http.StatusPartialContent {
		return got
	}
	whole := &message.Response{Status: http.StatusOK, Header: got.Header, Length: message.Unknown}
	if length, ok := rfc9111.CompleteLength(got.Header); ok {
		whole.Length = length
	}
	return &fetched{Response: whole, Fetch: got.Fetch}
}
