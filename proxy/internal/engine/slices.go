package engine

import (
	"errors"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/slicer"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// afterAnswer is the state that follows when the result has its object.
func (t *transaction) afterAnswer() state {
	if t.result.Object.Slices != nil {
		return readSlices
	}
	return done
}

// readSlices gives a result with a head the part of the body that the request asks for.
func (t *transaction) readSlices() state {
	e, r, head := t.engine, &t.result, t.result.Object
	res := head.Head.Response()
	status, part := t.plan.Cut(res, r.Time, true)
	if t.plan.Request.Method == http.MethodHead || status != http.StatusOK && status != http.StatusPartialContent {
		return done
	}
	missing := !e.Store.Sliced(head).Has(part)
	if refusal := t.plan.refusesSlices(res.Header, r); refusal != vocab.None && missing {
		t.dropAnswer()
		return t.passFor(refusal)
	}
	switch {
	case !missing || r.Forward != "": // nothing has to be fetched, or the request has been upstream already
	case rfc9111.ParseRequestDirectives(t.plan.Request.Header).OnlyIfCached:
		t.dropAnswer()
		return t.refuseUnstored()
	case head.BackingOff(r.Time):
		t.dropAnswer()
		return t.refuse(http.StatusBadGateway, vocab.UpstreamError, "the upstream has just failed to send this body")
	}

	ctx, plan := t.caller.WillWait(), t.plan
	reader := e.slicer.Open(head, part, func() slicer.Getter { return e.newSliceFetcher(plan, head).fetch })
	unwatch := message.OnEnd(ctx, reader.Interrupt)
	provenance, err := reader.Prepare()
	if err != nil {
		unwatch()
		_ = reader.Close()
		return t.afterSlicesFailed(err)
	}
	res.Body, r.Response, r.unwatch = reader, res, unwatch
	if missing && r.Outcome == vocab.Hit {
		r.Outcome, r.Forward = vocab.Miss, "partial"
		if provenance == slicer.SharedFetch {
			r.Outcome = vocab.Collapsed
		}
	}
	return done
}

// dropAnswer empties a result whose head cannot be given its body.
func (t *transaction) dropAnswer() {
	t.result.Object.Release()
	t.waiter.leave()
	t.result = Result{Time: t.engine.Now()}
}

// afterSlicesFailed is the way on for a request whose part has no first byte.
func (t *transaction) afterSlicesFailed(err error) state {
	changed, refused, left := errors.Is(err, slicer.ErrChanged), errors.Is(err, slicer.ErrRefused), t.caller.WillWait().Err() != nil
	forgotten := errors.Is(err, message.ErrOverloaded) || t.engine.ForgetsFailures && !errors.Is(err, slicer.ErrFailed)
	if !changed && !refused && !left && !forgotten {
		t.result.Object.BackOff(t.engine.Now().Add(t.plan.Policy.NegativeTTL))
	}
	if changed { // a 304 may have stored it once more
		t.engine.Store.Sliced(t.result.Object).Remove()
	}
	t.dropAnswer()
	switch {
	case left:
		return t.abandon(vocab.Miss)
	case changed && !t.lastRound():
		t.rounds++
		return t.retryIn(t.class)
	case changed || refused:
		return t.passFor(vocab.Unsliceable)
	case errors.Is(err, slicer.ErrFailed):
		return t.refuse(http.StatusBadGateway, vocab.UpstreamError, "the upstream failed to send this body")
	}
	res, reason := Failure(err)
	t.result = Local(res, reason, t.result.Time)
	t.result.Err = err
	return done
}
