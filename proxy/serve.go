package proxy

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// handler keeps the listener's entry points out of Proxy's exported methods.
type handler struct{ p *Proxy }

// exchange is each stage's state for one request. Exchanges are pooled, so that a
// hit allocates nothing.
type exchange struct {
	route     route.Route
	result    engine.Result
	responder respond.Responder
	record    observe.Record
}

// Serve is the path of a request:
//
//	listen -> route -> engine -> respond -> observe
//
// Package listen has read the request, and calls this from serveRequest, or for HTTP/2 from
// ServeStream, or for HTTP/3 from ServeHTTP. The record only looks on, and is written last.
func (h handler) Serve(client listen.Client, req *message.Request) {
	p, x := h.p, h.p.exchanges.Get().(*exchange)
	defer p.recycle(x)
	arrived := x.record.Begin(req)
	defer x.record.End()

	p.rules.Load().Route(&x.route, req, arrived)
	plan := &x.route.Plan
	plan.ClientRefresh = p.cfg.ClientRefresh
	plan.Origin = x.record.Trace(plan.Origin)

	var local bool
	if x.result, local = p.answerLocally(client, &x.route); !local {
		x.result = p.engine.Resolve(client, plan)
	}
	x.record.Count(&x.result)

	x.responder.AltSvc = p.altSvc(req)
	x.respond(client)
}

// Refuse answers what the listener could not accept as a request.
func (h handler) Refuse(client listen.Client, status int, cause string) {
	p, x := h.p, h.p.exchanges.Get().(*exchange)
	defer p.recycle(x)
	x.route.Request = &message.Request{}
	arrived := x.record.Begin(x.route.Request)
	defer x.record.End()

	reason := vocab.BadRequest
	if status == http.StatusServiceUnavailable {
		reason = vocab.Overloaded
	}
	x.result = engine.Refusal(status, reason, cause, arrived)
	if status == http.StatusMethodNotAllowed { // RFC 9110 section 15.5.6
		x.result.Response.Header = append(x.result.Response.Header, allow)
	}
	x.record.Count(&x.result)
	x.respond(client)
}

func (x *exchange) respond(client listen.Client) {
	if x.result.Abandoned() {
		x.record.Delivered(respond.Delivery{Status: 499})
		return
	}
	defer x.responder.Close()
	x.record.Delivered(x.responder.Prepare(client, &x.route.Plan, &x.result).SendTo(client))
}

func (p *Proxy) newExchange() *exchange {
	x := &exchange{responder: respond.Responder{Compressor: p.compressor, Fragments: handler{p}}}
	x.record = p.observer.NewRecord(&x.route)
	return x
}

func (p *Proxy) recycle(x *exchange) {
	x.result.Close()
	x.result, x.responder.AltSvc = engine.Result{}, ""
	x.route.Reset()
	p.exchanges.Put(x)
}
