package engine

import (
	"errors"
	"net/http"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/slicer"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// A fill stores only the head of a large response, and hands its body to package slicer.
// Each request that is answered with that head then reads its own part from there.

// isSliced reports whether a response that may be stored is to be stored in slices.
func (e *Engine) isSliced(got *fetched, plan *Plan) bool {
	if got.refreshed != nil {
		return got.refreshed.Slices != nil
	}
	_, length := got.whole()
	if !e.Store.WorthSlicing(length) || plan.CachedPost || plan.ESI.Covers(got.Header) || !slicer.Sliceable(got.Response, got.Received) {
		return false
	}
	if e.Compresses && length <= e.Store.MaxObject() && store.Compressible(&message.Response{Status: http.StatusOK, Header: got.Header, Length: length}) {
		return false
	}
	strike := e.Store.Note(strikeKey(plan.Key), new(store.VariantSelector), got.Received)
	defer strike.Release()
	return strike == nil || strike.Kind == store.Memo
}

func strikeKey(key string) string {
	return string(keying.AppendFacet([]byte(key), "slices", "changed"))
}

// noteChange drops a head whose slices the upstream no longer has. The second time in a
// row, the resource is not sliced for a while: each attempt may break off a download.
func (e *Engine) noteChange(head *store.Object) {
	since, now := e.Store.Log().Position(), e.Now()
	e.Store.RemoveGeneration(head)
	_ = e.Store.Sync() // as in dropStored
	e.Observer.NotStored(vocab.Unsliceable, keying.Split(head.Key).Target)
	strike := newNote(strikeKey(head.Key), vocab.Unsliceable, int(head.Status), head.Tags, now)
	earlier := e.Store.Note(strike.Key, new(store.VariantSelector), now)
	defer earlier.Release()
	switch {
	case earlier == nil:
		strike.Kind = store.Memo
	case head.Slices.Fetched < earlier.Born: // another variant has shown this change
		return
	}
	e.Store.Put(strike, since)
}

// asWhole turns the 206 that answers a trial into the 200 that it is a part of, unless
// anything about it is in doubt.
func (got *fetched) asWhole(plan *Plan) {
	part, length, ok := rfc9111.ContentRange(got.Header)
	described := got.Header.Has("Content-Type") || !plan.Request.Header.Has("If-Range") // RFC 9110 section 15.3.7
	if got.Status != http.StatusPartialContent || !ok || got.Body == nil || got.Length != part.Length || plan.Shaped || !described {
		return
	}
	got.Status, got.Phrase, got.Length, got.partial, got.part = http.StatusOK, "", length, false, part
	got.Header = got.Header.Without("Content-Range", "Content-MD5", "Content-Digest").With("Accept-Ranges", "bytes")
}

// storeSliced stores the head of a response, and lets the slicer have its body.
func (f *fill) storeSliced(got *fetched, o *store.Object) {
	e := f.engine
	o.Slices, o.Compressible = e.Store.NewSlices(got.Length, got.Address), false
	if old := f.stale; got.refreshed != nil || old != nil && old.Slices != nil && old.Length() == got.Length && !f.softPurged() &&
		slicer.SameVersion(old.Head.Response().Header, got.Header) {
		o.Slices = old.Slices
	}
	f.outcome.kind, f.outcome.object, f.outdated = offered, o, f.stale != nil
	f.tellFleet(newNote("", vocab.TooLarge, got.Status, "", got.Received))
	o.Body = e.Store.Memory().Copy(nil)
	if o.Compact(); got.refreshed != nil {
		got.Close()
	} else {
		if got.part.Length == 0 {
			got.part.Length = got.Length
		}
		f.releaseBody = e.slicer.Adopt(o, got.Body, got.part, f.cancel)
		if f.probed == nil { // the context now ends with the body
			f.ctx, f.endContext = nil, func() {}
		}
	}
	f.commitWhole(got, o)
}

// softPurged reports whether an operator has doubted the stale copy, and so its slices.
func (f *fill) softPurged() bool { return f.stale.Source == rfc9111.FromSoftPurge }

// keepsSlices reports whether a head that a 304 has refreshed still stands for its slices,
// and may be stored. If not, there is no body to answer with.
func (f *fill) keepsSlices(got *fetched) bool {
	return slicer.SameVersion(f.stale.Head.Response().Header, got.Header) && f.engine.judge(got, &f.plan).Refusal == vocab.None
}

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
	missing := e.slicer.Missing(head, part)
	if refusal := t.plan.refusesSlices(res.Header, r); refusal != vocab.None && missing {
		t.dropAnswer()
		return t.passFor(refusal)
	}
	switch {
	case !missing || r.Forward != "":
	case rfc9111.ParseRequestDirectives(t.plan.Request.Header).OnlyIfCached:
		t.dropAnswer()
		return t.refuseUnstored()
	case head.BackingOff(r.Time):
		t.dropAnswer()
		return t.refuse(http.StatusBadGateway, vocab.UpstreamError, "the upstream has just failed to send this body")
	}

	ctx, plan := t.caller.Context(), t.plan
	reader := e.slicer.Open(head, part, func() slicer.Fetch { return e.newSliceFetcher(plan, head).fetch })
	unwatch := message.OnEnd(ctx, reader.Interrupt)
	origin, err := reader.Prepare()
	if err != nil {
		unwatch()
		_ = reader.Close()
		return t.afterSlicesFailed(err)
	}
	res.Body, r.Response, r.unwatch = reader, res, unwatch
	if missing && r.Outcome == vocab.Hit {
		if r.Outcome, r.Forward = vocab.Miss, "partial"; origin == slicer.SharedFetch {
			r.Outcome = vocab.Collapsed
		}
	}
	return done
}

func (t *transaction) dropAnswer() {
	t.result.Object.Release()
	t.waiter.leave()
	t.result = Result{Time: t.engine.Now()}
}

// afterSlicesFailed is the way on for a request whose part has no first byte.
func (t *transaction) afterSlicesFailed(err error) state {
	changed, refused, left := errors.Is(err, slicer.ErrChanged), errors.Is(err, slicer.ErrRefused), t.caller.Context().Err() != nil
	if !changed && !refused && !left && !errors.Is(err, message.ErrOverloaded) {
		t.result.Object.BackOff(t.engine.Now().Add(t.plan.Policy.NegativeTTL))
	}
	if changed { // a 304 may have stored it once more
		t.engine.Store.RemoveGeneration(t.result.Object)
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
	return done
}
