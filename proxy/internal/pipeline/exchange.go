package pipeline

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/tracing"
)

// exchange is the state of one request. Exchanges are pooled, so that a hit allocates nothing.
type exchange struct {
	*Options
	answer *cache.Answer
	progress
}

// progress is the part of an exchange that starts afresh with each request.
type progress struct {
	filter.Exchange
	from     route.Provenance
	route    *route.Route
	span     *tracing.Span // nil unless tracing is on
	resolved bool          // the answer has its Result
	sent     respond.Delivery
}

// statusClientLeft is reported for a request whose client left before its answer.
const statusClientLeft = 499

func (x *exchange) findRoute() {
	routes := x.Routes.Load()
	x.from = routes.Admit(x.Request)
	x.Relayed = x.from.Relayed
	x.route = routes.Find(x.Request)
}

// resolve has a filter or else the cache answer the request. It fails only for a fragment
// without a caller, which is asked for again with one, and is traced and counted then.
func (x *exchange) resolve() {
	if x.Caller != nil {
		x.startSpan()
	}
	x.resolved = x.answerOrDecline()
	if x.Caller == nil && x.resolved {
		x.startSpan()
	}
}

func (x *exchange) answerOrDecline() (answered bool) {
	a := x.answer
	for _, f := range x.route.Filters {
		result, answered := f.Apply(&x.Exchange)
		if !answered {
			continue
		}
		if x.Caller == nil && result.Abandoned() {
			return false
		}
		a.Settle(x.route.Policy, result)
		return true
	}
	origin := x.route.Origin(x.from)
	if x.span != nil {
		origin = x.span.Trace(origin)
	}
	a.Looped = x.from.Looped
	a.Apply(x.route.Policy, origin)
	return a.Resolve(x.Caller)
}

func (x *exchange) startSpan() {
	if x.Tracer != nil && x.Request.Method != "" { // What the listener refuses has no method.
		x.span = x.Tracer.Start(x.Request)
	}
}

func (x *exchange) send(client listen.Client) {
	if x.answer.Result.Abandoned() {
		x.sent.Status = statusClientLeft
		return
	}
	var altSvc string
	if x.AltSvc != nil {
		altSvc = x.AltSvc(x.Request)
	}
	x.sent = x.answer.Reply(client, altSvc).SendTo(client)
}

// observe tells those who look on how the request has ended.
func (x *exchange) observe(took time.Duration) {
	if x.Caller == nil && !x.resolved {
		return
	}
	result := &x.answer.Result
	if x.Advisor != nil && x.resolved && x.Request.Method != "" {
		x.Advisor.Observe(x.answer, x.route.Name, x.sent.Bytes)
	}
	if x.span != nil {
		x.span.Finish(result, x.sent.Status)
	}
	if x.AccessLog != nil {
		logAccess(x.AccessLog, x.Request, result, x.sent, took)
	}
}
