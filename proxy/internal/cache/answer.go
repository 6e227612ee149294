package cache

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/respond"
)

// Answer is the way of one request through the cache:
//
//	Begin -> Apply -> Resolve -> Reply -> Finish -> Close
//
// The reply is pulled, so its reader needs no pipe. After Close an Answer may take the next
// request with the same scratch space, which is why a hit allocates nothing.
type Answer struct {
	engine.Plan
	Result engine.Result
	// Facets are more lines for the key, from keying.AppendFacet. They are set before Apply.
	Facets []byte
	facts

	cache     *Cache
	scratch   scratch
	responder respond.Responder
	record    observe.Record
}

// facts are what keying has learnt of a request that is no concern of the engine's.
type facts struct {
	policy        *Policy
	urlFields     urlFields
	cookies       bool // it has a Cookie field
	tokens        bool // it has an API key or Authorization
	variantCookie bool // it has rfc9111.VariantCookie
}

// scratch holds the text of a plan where that is not the request's own.
type scratch struct {
	key, target, cookies []byte
	parameters           []string
	header               message.Header
}

// NewAnswer returns an Answer that takes what pages include from fragments. That may be nil if
// no policy has ESI.
func (c *Cache) NewAnswer(fragments respond.Fragments) *Answer {
	return &Answer{cache: c, record: c.counters.NewRecord(), responder: respond.Responder{Compressor: c.compressor, Fragments: fragments}}
}

// Begin starts on a request, whose text has to last until Close.
func (a *Answer) Begin(req *message.Request) {
	a.Request, a.Arrived = req, a.cache.now()
}

// Apply makes the plan: whether the cache has a part in the request, its key and its audience.
// The request must have only the fields that the origin may see.
func (a *Answer) Apply(policy *Policy, origin engine.Origin) {
	a.policy, a.Policy, a.Origin = policy, &policy.Judge, origin
	a.SelectURL, a.ClientRefresh = policy.selectURL, policy.ClientRefresh
	a.ESI, a.ResponseEdit = policy.ESI, policy.ResponseEdit
	a.plan()
}

// Resolve gets the Result, from the store or through the origin. With a nil caller it does not
// wait, and returns false unless the store has the answer.
func (a *Answer) Resolve(caller engine.Caller) (resolved bool) {
	switch {
	case a.Result.Cause != "": // The request's body could not be read.
	case caller != nil:
		a.Result = a.cache.engine.Resolve(caller, &a.Plan)
	default:
		a.Result, resolved = a.cache.engine.ResolveStored(&a.Plan)
		if !resolved {
			return false
		}
	}
	a.record.Count(&a.Result, a.Request.Target)
	return true
}

// Relay is Resolve for a request with Bypass that the caller has sent by itself. It takes what
// an Origin would have returned.
func (a *Answer) Relay(caller engine.Caller, res *message.Response, err error) {
	a.Result = a.cache.engine.Relay(caller, &a.Plan, res, err)
	a.record.Count(&a.Result, a.Request.Target)
}

// InvalidateAgain repeats the purge that Relay has made for a response, if it has made one.
func (a *Answer) InvalidateAgain(res *message.Response) {
	if a.Request.Safe() {
		return
	}
	if changed := purge.Invalidation(a.Request, res, a.SelectURL); len(changed.Selectors) > 0 {
		a.cache.fleet.Invalidate(changed)
	}
}

// Settle takes the place of Apply and Resolve for a request that has been answered before the cache.
func (a *Answer) Settle(policy *Policy, result engine.Result) {
	a.policy, a.ResponseEdit, a.Result = policy, policy.ResponseEdit, result
	a.record.Count(&a.Result, a.Request.Target)
}

// Reply returns what the caller is to be sent, with altSvc as its Alt-Svc unless that is empty.
// It is valid until Finish. The Result must not be abandoned.
func (a *Answer) Reply(caller engine.Caller, altSvc string) *respond.Reply {
	a.responder.AltSvc = altSvc
	return a.responder.Prepare(caller, &a.Plan, &a.Result)
}

// Finish ends the reply, counts what the caller was sent, and returns how long that all took.
func (a *Answer) Finish(sent respond.Delivery) time.Duration {
	a.responder.Close()
	took := a.cache.opts.Since(a.Arrived)
	a.record.End(took, sent.Status, sent.Bytes)
	return took
}

// Close lets go of the request and the Result.
func (a *Answer) Close() {
	a.Result.Close()
	if a.OwnHeader {
		clear(a.scratch.header)
	}
	a.Plan = engine.Plan{}
	a.Result = engine.Result{}
	a.facts = facts{}
	a.Facets = a.Facets[:0]
}
