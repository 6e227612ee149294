// Package respond turns the engine's Result into one client's reply: it chooses a
// coding, applies the client's validators and range and the rule's changes, assembles
// ESI, and says how the cache acted. It never goes upstream by itself.
package respond

import (
	"context"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Responder answers one request at a time. It keeps its scratch space from each to
// the next, so that a hit allocates nothing.
type Responder struct {
	Compressor *Compressor
	Fragments  Fragments
	AltSvc     string // for the next reply; empty for none

	held
	editor   editor
	response message.Response // as it is cut to the request
	extra    message.Header
	text     []byte // of the values in extra
}

// held is a reply and what it reads from, until Close.
type held struct {
	reply    Reply
	form     *store.Object // the compressed form that is sent
	assembly *assembly
	opened   message.Body // a body that the responder has to close
}

// Prepare returns the reply to a result that is not abandoned. The reply is valid until Close,
// which comes before the result's.
func (r *Responder) Prepare(caller engine.Caller, plan *engine.Plan, result *engine.Result) *Reply {
	r.describe(result)
	r.chooseContent(caller, plan, result)
	r.reply.Extra, r.reply.bodiless = r.extra, plan.Request.Method == http.MethodHead
	r.editor.apply(&r.reply, plan, result, r.assembly != nil && r.assembly.edited)
	return &r.reply
}

// Close lets go of the reply, if there is one.
func (r *Responder) Close() {
	if r.opened != nil {
		closeBody(r.opened) // This ends any read that the assembly would wait for.
	}
	if r.assembly != nil {
		r.assembly.close()
	}
	r.form.Release()
	if r.reply.Response != nil {
		clearResponse(&r.response)
	}
	r.editor.reset()
	r.held = held{}
	r.AltSvc = ""
}

// chooseContent sets the reply's head and body.
func (r *Responder) chooseContent(caller engine.Caller, plan *engine.Plan, result *engine.Result) {
	o := result.Object
	if res := result.Response; res != nil {
		markup := plan.ESI.Reads(res)
		o = awaitWhole(caller, result, markup || r.Compressor.coding(plan, o) != "")
		if o == nil && !markup {
			r.reply.Response = r.arriving(plan, result)
			return
		}
	}
	if o == nil || o.Template != nil {
		r.reply.Response = r.assemble(caller, plan, result, o)
		return
	}
	r.form = r.Compressor.form(caller, plan, o)
	if r.form != nil {
		o = r.form
	}
	if plan.Conditional || len(o.Trailer) > 0 {
		r.reply.Response = r.cutObject(plan, o, result.Time, r.form == nil)
		return
	}
	r.reply.Head, r.reply.Content = o.Head, &o.Body // These bytes were prepared when it was stored.
}

// wholeWait is how long a miss waits for the whole body, to have it compressed or
// parsed once for all, before it streams.
const wholeWait = 250 * time.Millisecond

// awaitWhole returns the complete object of a response that is still arriving, if
// that is wanted and it ends soon enough. Otherwise it returns nil.
func awaitWhole(caller engine.Caller, result *engine.Result, wanted bool) *store.Object {
	if !wanted || result.Object == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(caller.WillWait(), wholeWait)
	defer cancel()
	return result.AwaitObject(ctx)
}

// arriving returns the answer from a response whose body is still arriving.
func (r *Responder) arriving(plan *engine.Plan, result *engine.Result) *message.Response {
	if result.Final {
		return result.Response
	}
	res := &r.response
	copyResponse(res, result.Response)
	ranges := r.Compressor.coding(plan, result.Object) == ""
	cutToRequest(res, plan, result.Time, ranges, skipTo(res.Body))
	return res
}

// cutObject returns the answer from a complete object that has a trailer, or to a request with
// validators or a range.
func (r *Responder) cutObject(plan *engine.Plan, o *store.Object, now time.Time, ranges bool) *message.Response {
	res := &r.response
	o.Head.Unpack(res)
	cutToRequest(res, plan, now, ranges, o.Open)
	if res.Status == int(o.Status) && !message.Bodiless(res.Status) {
		res.Body = o.Open(rfc9111.Span{Length: o.Body.Len()})
		if len(o.Trailer) > 0 {
			res.Length = message.Unknown // a trailer can only follow chunks
		}
	}
	r.opened = res.Body
	return res
}

// copyResponse makes scratch a copy of res whose header may be changed in place.
func copyResponse(scratch, res *message.Response) {
	header := append(scratch.Header[:0], res.Header...)
	*scratch = *res
	scratch.Header = header
}

// clearResponse drops all that scratch refers to, and keeps the memory of its header.
func clearResponse(scratch *message.Response) {
	clear(scratch.Header[:cap(scratch.Header)])
	*scratch = message.Response{Header: scratch.Header[:0]}
}
