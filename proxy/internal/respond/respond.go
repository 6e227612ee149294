// Package respond turns the engine's Result into one client's answer: it chooses a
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

// Client is where an answer goes. It is the part of listen.Client that responding needs.
type Client interface {
	WillWait() context.Context
	Send(head message.Head, extra message.Header, content message.Content) error
	Stream(res *message.Response, extra message.Header) (sent int64, err error)
}

// Delivery is what a client was sent.
type Delivery struct {
	Status int
	Bytes  int64 // of content
}

// statusClientLeft is reported for a request whose client left before its answer.
const statusClientLeft = 499

// Responder answers one request at a time. It keeps its scratch space from each to
// the next, so that a hit allocates nothing.
type Responder struct {
	Compressor *Compressor
	Fragments  Fragments
	AltSvc     string // for the next answer; empty for none

	editor   editor
	response message.Response // as it is cut to the request
	extra    message.Header
	text     []byte // of the values in extra
}

// Respond sends the result to the client. A failure ends the client's connection or stream.
func (r *Responder) Respond(client Client, plan *engine.Plan, result *engine.Result) Delivery {
	if result.Abandoned() {
		return Delivery{Status: statusClientLeft}
	}
	r.describe(result)
	client = r.editor.wrap(client, plan, result)
	o := result.Object
	if res := result.Response; res != nil {
		markup := plan.ESI.Reads(res)
		o = awaitWhole(client, result, markup || r.Compressor.coding(plan, o) != "")
		switch {
		case o == nil && markup:
			return r.assemble(client, plan, result, nil)
		case o == nil:
			return r.sendArriving(client, plan, result)
		}
	}
	if o.Template != nil {
		return r.assemble(client, plan, result, o)
	}
	if form := r.Compressor.form(client, plan, o); form != nil {
		defer form.Release()
		return r.sendObject(client, plan, form, result.Time, false)
	}
	return r.sendObject(client, plan, o, result.Time, true)
}

// wholeWait is how long a miss waits for the whole body, to have it compressed or
// parsed once for all, before it streams.
const wholeWait = 250 * time.Millisecond

// awaitWhole returns the complete object of a response that is still arriving, if
// that is wanted and it ends soon enough. Otherwise it returns nil.
func awaitWhole(client Client, result *engine.Result, wanted bool) *store.Object {
	if !wanted || result.Object == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(client.WillWait(), wholeWait)
	defer cancel()
	return result.AwaitObject(ctx)
}

// sendArriving answers with a response as its body arrives.
func (r *Responder) sendArriving(client Client, plan *engine.Plan, result *engine.Result) Delivery {
	if result.Final {
		return r.stream(client, result.Response)
	}
	res := &r.response
	defer clearResponse(res)
	copyResponse(res, result.Response)
	ranges := r.Compressor.coding(plan, result.Object) == ""
	cutToRequest(res, plan, result.Time, ranges, skipTo(res.Body))
	return r.stream(client, res)
}

// sendObject answers with a complete object. Without validators or a range, that is
// one write of bytes that were prepared when it was stored.
func (r *Responder) sendObject(client Client, plan *engine.Plan, o *store.Object, now time.Time, ranges bool) Delivery {
	if !plan.Conditional && len(o.Trailer) == 0 {
		sent := Delivery{Status: int(o.Status)}
		if client.Send(o.Head, r.extra, &o.Body) == nil && plan.Request.Method != http.MethodHead {
			sent.Bytes = o.Body.Len()
		}
		return sent
	}
	res := &r.response
	defer clearResponse(res)
	o.Head.Unpack(res)
	cutToRequest(res, plan, now, ranges, o.Open)
	if res.Status == int(o.Status) && !message.Bodiless(res.Status) {
		res.Body = o.Open(rfc9111.Span{Length: o.Body.Len()})
		if len(o.Trailer) > 0 {
			res.Length = message.Unknown // a trailer can only follow chunks
		}
	}
	defer res.Close()
	return r.stream(client, res)
}

func (r *Responder) stream(client Client, res *message.Response) Delivery {
	sent, _ := client.Stream(res, r.extra)
	return Delivery{res.Status, sent}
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
