package engine

import (
	"cmp"
	"context"

	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func (t *transaction) passFor(reason vocab.Reason) state {
	t.passReason = reason
	return pass
}

func (t *transaction) hitForMissBy(marked vocab.Reason) state {
	t.passReason = marked
	return hitForMiss
}

// pass sends the request upstream as it is, and the response to this caller alone.
func (t *transaction) pass() state {
	if t.plan.Looped {
		return t.refuseLoop()
	}
	if !t.plan.Request.Safe() {
		return t.passWrite()
	}
	return t.relay(t.engine.fetchAsSent(t.caller.WillWait(), &t.got, t.plan, t.plan.Request, t.informer), t.passReason)
}

// passWrite is pass for an unsafe request. The upstream goes on with a write whose
// client has left, so the invalidation has to wait for the response's header all the
// same. A request whose body breaks off still ends at once.
func (t *transaction) passWrite() state {
	ctx, cancel := context.WithCancel(t.engine.life)
	got := t.engine.fetch(ctx, &t.got, t.plan, t.plan.Request, t.informer)
	stop := context.AfterFunc(t.caller.WillWait(), cancel)
	t.result.unwatch = func() bool {
		cancel()
		return stop()
	}
	return t.relay(got, t.passReason)
}

// Relay is Resolve for a plan with Bypass whose request the caller has sent by itself, when it
// arrived. It takes what an Origin would have returned.
func (e *Engine) Relay(caller Caller, plan *Plan, res *message.Response, err error) Result {
	t := e.begin(caller, plan)
	defer t.end()
	t.got.Sent = plan.Arrived
	t.relay(e.received(caller.WillWait(), &t.got, plan, plan.Request, res, err), plan.Bypass)
	return t.result
}

// hitForMiss is pass for a request whose key has lately given responses that could not
// be shared. If this one can, a fill stores it after all.
func (t *transaction) hitForMiss() state {
	e, plan, marked := t.engine, t.plan, t.passReason
	if t.ticket == nil {
		t.ticket = new(fetchorder.Ticket)
	}
	since, ticket := e.Store.Log().Position(), t.ticket
	*ticket = e.Order.Ticket(plan.Key)
	ticket.Enter()
	defer func() {
		if t.handedOver == nil {
			ticket.Leave()
		}
	}()
	got := e.fetchAsSent(t.caller.WillWait(), &t.got, plan, plan.Request, t.informer)
	if got.void() || t.caller.WillWait().Err() != nil {
		return t.relay(got, marked)
	}

	_, length := got.whole()
	switch verdict := e.judge(got, plan); {
	case verdict.Refusal != vocab.None:
		if old := t.marker; old != nil && (old.Reason != verdict.Refusal || old.Age(got.Received) > NoteLifetime/4) && (!got.partial || plan.partial()) {
			e.noteUnstored(plan, &t.selector, got, verdict.Refusal, since)
		}
		return t.relay(got, verdict.Refusal)
	case length == message.Unknown && (marked == vocab.TooLarge || marked == vocab.TooSlow):
		return t.relay(got, marked) // only reading it all would tell, so the marker has to expire
	case got.partial:
		if t.marker != nil && !verdict.Negative {
			e.Store.Remove(t.marker)
		}
		if !verdict.Negative {
			ticket.Overtake(got.variant(&t.selector))
		}
		if got.mixesCodings(plan) {
			got.Close()
			t.cacheable = true
			return join
		}
		return t.relay(got, marked)
	}
	got.since, got.ticket, t.ticket = since, ticket, nil
	t.handedOver = new(*got) // the fill outlives the transaction
	return join
}

func (t *transaction) inform(res *message.Response) {
	res.Header = t.engine.forClients(res.Header)
	t.caller.Inform(res)
}

// relay ends the transaction with the response to the caller's own request.
func (t *transaction) relay(got *fetched, reason vocab.Reason) state {
	r := &t.result
	r.Time, r.UpstreamStatus, r.Forward = got.Received, got.status, "bypass"
	r.Err = got.err
	if reason == vocab.Method {
		r.Forward = "method"
	}
	if got.status == 0 && t.caller.WillWait().Err() != nil {
		return t.abandon(vocab.Pass)
	}
	got.Header = t.engine.forClients(got.Header)
	r.Response, r.Final, r.Outcome, r.Reason = got.Response, true, vocab.Pass, cmp.Or(got.failure, reason)
	return done
}
