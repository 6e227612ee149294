package engine

import (
	"net/http"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// judge adds the store's limits to the caching rules. A 304 or a 206 is judged as
// the 200 that it stands for.
func (e *Engine) judge(got *fetched, plan *Plan) rfc9111.Verdict {
	status, length := got.whole()
	header := got.Header
	// A 304 may leave out Last-Modified, from which a lifetime is guessed. The client
	// has then sent the one that it was given.
	if got.partial && got.Status == http.StatusNotModified && !header.Has("Last-Modified") {
		header = header.With("Last-Modified", plan.Request.Header.Get("If-Modified-Since"))
	}
	// It leaves out Content-Type too. What the client asked for first is the best guess.
	if got.partial && got.Status == http.StatusNotModified && !header.Has("Content-Type") {
		first, _, _ := strings.Cut(plan.Request.Header.Get("Accept"), ",")
		header = header.With("Content-Type", first)
	}
	v := rfc9111.Judge(status, header, got.Circumstances, plan.Policy)
	got.sliced = v.Refusal == vocab.None && !v.Negative && e.isSliced(got, plan)
	switch {
	case v.Refusal != vocab.None:
	case rfc9111.ChangesVariantCookie(plan.Header, got.Header):
		v.Refusal = vocab.SetCookie
	case !got.parseTags():
		v.Refusal = vocab.TooManyTags
	case length > e.Store.MaxObject() && !got.sliced:
		v.Refusal = vocab.TooLarge
	case got.partial && v.Negative && plan.Shaped: // it may be due to what the rule leaves out of the key
		v.Refusal = vocab.UpstreamError
	case got.partial && !v.Negative && !v.Shareable(): // a fill would save no request
		v.Refusal = vocab.NoCache
	case got.failure == vocab.Overloaded, // this is Larder's own state, which says nothing of the URL
		got.err != nil && e.ForgetsFailures:
		v.Lifetime = 0
	}
	return v
}

// whole returns the status and length of the whole response.
func (got *fetched) whole() (status int, length int64) {
	if !got.partial || got.Status != http.StatusNotModified && got.Status != http.StatusPartialContent {
		return got.Status, got.Length
	}
	if _, length, ok := rfc9111.ContentRange(got.Header); ok {
		return http.StatusOK, length
	}
	return http.StatusOK, message.Unknown
}

// mixesCodings reports whether a shareable response is a range of a body that Larder
// compresses for this client. The part that the client already has may be compressed.
func (got *fetched) mixesCodings(plan *Plan) bool {
	return plan.TakesCoding && got.Status == http.StatusPartialContent && got.compressible()
}

// compressible reports whether the whole response could be offered in codings.
func (got *fetched) compressible() bool {
	status, length := got.whole()
	return store.Compressible(&message.Response{Status: status, Header: got.Header, Length: length})
}

// isFailure reports whether the response says that the upstream is failing or overloaded.
func (got *fetched) isFailure() bool {
	return got.Status >= http.StatusInternalServerError || got.Status == http.StatusTooManyRequests
}

// failsCondition reports whether the response says only that the request's own
// validators or range did not hold.
func (got *fetched) failsCondition() bool {
	return got.Status == http.StatusPreconditionFailed || got.Status == http.StatusRequestedRangeNotSatisfiable
}

// variant returns which variant of its key the response to a selector's request is.
func (got *fetched) variant(selector *store.VariantSelector) *store.Object {
	v := store.NewExtra()
	v.Vary = varyOf(got.Header)
	v.Variant = strings.Clone(selector.Variant(v.Vary))
	if language := got.Header.Joined("Content-Language"); language != "" {
		v.Alias = strings.Clone(selector.Alias(v.Vary, language))
	}
	return &store.Object{Extra: v}
}

// varyOf returns the canonical Vary by which a response is stored. An upstream that
// compresses without saying so in Vary still does it only for clients that ask.
func varyOf(h message.Header) string {
	if message.IsEncoded(h.Get("Content-Encoding")) {
		return keying.Vary(h.Joined("Vary") + ",accept-encoding")
	}
	return keying.Vary(h.Joined("Vary"))
}
