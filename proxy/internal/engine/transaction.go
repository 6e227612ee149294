package engine

import (
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// transaction is one call of Resolve. Transactions are pooled with their scratch
// space, so that a hit allocates nothing.
type transaction struct {
	engine   *Engine
	selector store.VariantSelector
	noteKey  []byte
	got      fetched            // by a pass or a hit-for-miss
	ticket   *fetchorder.Ticket // for a hit-for-miss; nil once a fill has taken it
	informer message.Inform     // t.inform, bound once

	progress
}

// progress is the part of a transaction that starts afresh with each request.
type progress struct {
	caller Caller
	plan   *Plan
	result Result // filled in on the way; its Time is renewed after each wait

	// These are what the last look-up found. The objects are pinned.
	stored *store.Object // this request's variant, fresh or not
	stream *store.Stream // its body, if that is not in the object
	loaded bool          // a fill may not find it; see store.Found
	vary   string        // the Vary of the key's stored responses
	marker *store.Object // a note that the key's responses cannot be shared; see notes.go

	rounds  int       // how many fills the request has joined
	detours int       // of those, how many do not count against maxRounds
	class   fillClass // of the next fill that it joins
	waiter  waiter    // its place at the current one

	arrival purge.Position // the end of the purge log when it first missed
	// cacheable means that the upstream has shown the resource to be shareable, so that
	// a fill may ask for all of it on this request's behalf.
	cacheable bool

	passReason vocab.Reason // why it is in the state pass or hitForMiss
	handedOver *fetched     // a response from hitForMiss that is to be stored after all
}

func (e *Engine) begin(caller Caller, plan *Plan) *transaction {
	t := e.transactions.Get().(*transaction)
	t.caller, t.plan, t.result.Time = caller, plan, plan.Arrived
	t.selector.Header, t.selector.Analytics = plan.Header, plan.Analytics
	return t
}

// end lets go of all that the result has not taken over.
func (t *transaction) end() {
	t.setStored(nil)
	t.marker.Release()
	t.waiter.leave()
	t.progress, t.selector.Header = progress{}, nil
	if t.got.Response != nil {
		t.got = fetched{}
	}
	t.engine.transactions.Put(t)
}

// setStored takes over the pin of the request's stored variant, which may be nil.
func (t *transaction) setStored(o *store.Object) {
	t.stored.Release()
	_ = t.stream.Close()
	t.stored, t.stream, t.loaded = o, nil, false
}

// answer ends the transaction with a complete object, and takes over its pin.
func (t *transaction) answer(o *store.Object, outcome vocab.Outcome, reason vocab.Reason) state {
	t.result.Object, t.result.Outcome, t.result.Reason = o, outcome, reason
	return t.afterAnswer()
}

// answerStored ends the transaction with the request's stored variant.
func (t *transaction) answerStored(outcome vocab.Outcome, reason vocab.Reason) state {
	o := t.stored
	if t.stream != nil {
		res := o.Head.Response()
		res.Body, t.result.Response = t.resumable(t.stream, res), res
	}
	t.stored, t.stream = nil, nil
	return t.answer(o, outcome, reason)
}

// refuse ends the transaction with an error of Larder's own.
func (t *transaction) refuse(status int, reason vocab.Reason, cause string) state {
	t.result = Refusal(status, reason, cause, t.result.Time)
	return done
}

// abandon ends the transaction of a caller that has gone.
func (t *transaction) abandon(outcome vocab.Outcome) state {
	t.result.Outcome = outcome
	return done
}
