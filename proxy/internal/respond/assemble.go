package respond

import (
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// assemble returns the answer from a page that has ESI markup. page is the complete object, or
// nil if the result's Response is still arriving.
//
// The header goes out before any fragment is waited for. It can be exact only if the
// page and all its fragments are in the store, and otherwise forbids all caching. The
// client's validators and range are ignored, since the page has no validator of its own.
func (r *Responder) assemble(caller engine.Caller, plan *engine.Plan, result *engine.Result, page *store.Object) *message.Response {
	a := &assembly{fragments: r.Fragments, page: plan.Request, now: result.Time}
	r.assembly = a
	root := place{base: plan.Target}
	var res message.Response
	var pieces []piece
	if page != nil {
		res = *page.Head.Response()
		res.Header = a.combine(plan, res.Header, page.Age(a.now))
		pieces = a.appendStored(nil, page, root, a.combineStored)
	} else {
		res = *result.Response
		res.Header = a.combine(plan, res.Header, 0)
	}
	r.extra = slices.DeleteFunc(r.extra, func(f message.Field) bool { return f.IsAny("Age", "Vary") }) // those are the template's
	if slices.ContainsFunc(pieces, func(p piece) bool { return p.err != nil }) {
		return engine.Refusal(http.StatusBadGateway, vocab.None, "a fragment of the page could not be included", a.now).Response
	}

	a.edited = true // a rule must not undo what the fragments forbid
	whole := page != nil && !slices.ContainsFunc(pieces, func(p piece) bool { return p.pending != nil })
	if !whole {
		a.combination.AddUnknown()
	}
	res.Header = a.combination.Apply(res.Header, a.now).Without("Accept-Ranges", "Content-MD5", "Content-Digest", "Repr-Digest", "Trailer")
	res.Header = append(res.Header, a.tags...)
	switch source := res.Body; {
	case whole:
		res.Body, res.Length = &pageReader{listed: pieces}, lengthOf(pieces)
		if !a.combination.Personal() {
			r.Compressor.compressAssembled(caller, plan, &res)
		}
	case plan.Request.Method == http.MethodHead:
		res.Body, res.Length = nil, message.Unknown
	case page != nil:
		res.Body, res.Length = a.start(caller.WillWait(), slices.Values(pieces)), message.Unknown
	case source != nil:
		r.opened = source
		res.Body, res.Length = a.start(caller.WillWait(), a.scan(source, root)), message.Unknown
	}
	return &res
}

func closeBody(body io.Closer) { _ = body.Close() }

// combine takes a document into account in the page's header, as a client would get it
// alone, and returns its header in that form.
func (a *assembly) combine(plan *engine.Plan, h message.Header, age time.Duration) message.Header {
	if edit := plan.ResponseEdit; edit != nil {
		h = edit.AppendEdited(nil, h)
	}
	a.combination.Add(h, age, a.now)
	a.combination.AddVary(plan.KeyedFields...)
	return h
}

// combineStored is combine for a stored fragment. It collects the fragment's tags too,
// since a cache in front that purges by them has to drop the page.
func (a *assembly) combineStored(plan *engine.Plan, o *store.Object) {
	for _, f := range a.combine(plan, o.Head.Response().Header, o.Age(a.now)) {
		if purge.IsTagField(f) && !slices.Contains(a.tags, f) {
			a.tags = append(a.tags, f)
		}
	}
}

func lengthOf(pieces []piece) (length int64) {
	for _, p := range pieces {
		length += p.span.Length
	}
	return length
}
