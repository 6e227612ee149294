package respond

import (
	"io"
	"net/http"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// assemble answers with a page that has ESI markup. page is the complete object, or
// nil if the result's Response is still arriving.
//
// The header goes out before any fragment is waited for. It can be exact only if the
// page and all its fragments are in the store, and otherwise forbids all caching. The
// client's validators and range are ignored, since the page has no validator of its own.
func (r *Responder) assemble(client Client, plan *engine.Plan, result *engine.Result, page *store.Object) Delivery {
	a := &assembly{fragments: r.Fragments, page: plan.Request, now: result.Time}
	defer a.close()
	root := place{base: plan.Target}
	var res message.Response
	var pieces []piece
	if page != nil {
		res = *page.Head.Response()
		a.combination.Add(res.Header, page.Age(a.now), a.now)
		pieces = a.appendStored(nil, page, root, a.note)
	} else {
		res = *result.Response
		a.combination.Add(res.Header, 0, a.now)
	}
	r.extra = slices.DeleteFunc(r.extra, func(f message.Field) bool { return f.IsAny("Age", "Vary") }) // those are the template's
	if slices.ContainsFunc(pieces, func(p piece) bool { return p.err != nil }) {
		return r.stream(client, engine.Refusal(http.StatusBadGateway, vocab.None, "a fragment of the page could not be included", a.now).Response)
	}

	whole := page != nil && !slices.ContainsFunc(pieces, func(p piece) bool { return p.pending != nil })
	if !whole {
		a.combination.AddUnknown()
	}
	res.Header = a.combination.Apply(res.Header, a.now).Without("Accept-Ranges", "Content-MD5", "Content-Digest", "Repr-Digest", "Trailer")
	res.Header = append(res.Header, a.tags...)
	switch source := res.Body; {
	case whole:
		res.Body, res.Length = &pageReader{listed: pieces}, lengthOf(pieces)
		r.Compressor.compressAssembled(plan, &res)
	case plan.Request.Method == http.MethodHead:
		res.Body, res.Length = nil, message.Unknown
	case page != nil:
		res.Body, res.Length = a.start(client.Context(), slices.Values(pieces)), message.Unknown
	case source != nil:
		defer closeBody(source) // first, which ends a read that close would wait for
		res.Body, res.Length = a.start(client.Context(), a.scan(source, root)), message.Unknown
	}
	return r.stream(client, &res)
}

func closeBody(body io.Closer) { _ = body.Close() }

// note takes a stored fragment into account in the page's header, which has yet to be
// sent. A cache in front that is given tags needs the fragment's too.
func (a *assembly) note(plan *engine.Plan, o *store.Object) {
	h := o.Head.Response().Header
	if edit := plan.ResponseEdit; edit != nil {
		h = append(edit.AppendKept(h[:0], h), edit.Set...)
	}
	a.combination.Add(h, o.Age(a.now), a.now)
	for _, f := range h {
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
