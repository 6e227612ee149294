package engine

import (
	"context"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Result is the answer to a request, in one of four forms:
//
//	Object only    a complete response, from the store or a fill
//	both           a response whose body is arriving, or lies in slices or in a store.Stream; Object has its metadata
//	Response only  a response for this request alone
//	neither        the caller left before there was an answer
type Result struct {
	Outcome        vocab.Outcome
	Reason         vocab.Reason
	Forward        string    // why the request went upstream (RFC 9211 section 2.2); empty if it did not
	UpstreamStatus int       // zero if the upstream gave none
	Time           time.Time // the moment at which ages are reckoned

	// Err is why an Origin gave no response, if the answer is Larder's own in its place, or there is none.
	Err error
	// Cause is why Larder has refused the request, if it has.
	Cause string

	Object *store.Object // pinned until Close
	// The Body of Response belongs to the engine, which may fetch the response again to
	// go on with it; see resumingBody.
	Response *message.Response
	// Final means that Response is sent as it is: the upstream has seen the
	// request's validators and range, or Larder has made the response itself.
	Final bool
	// Withheld are fields that are kept out of Object, because only the request that
	// fetched it may see them.
	Withheld message.Header

	waiter  waiter      // at the fill whose body is arriving
	unwatch func() bool // stops the caller's leaving from interrupting the body; may be nil
}

// Local returns a response of Larder's own as a result.
func Local(res *message.Response, reason vocab.Reason, now time.Time) Result {
	return Result{Outcome: vocab.Pass, Reason: reason, Time: now, Response: res, Final: true}
}

// Refusal returns an error of Larder's own as a result.
func Refusal(status int, reason vocab.Reason, cause string, now time.Time) Result {
	res := message.Text(status, cause)
	res.Header = append(res.Header, message.DateField(now), message.Field{Name: "Cache-Control", Value: "no-store"})
	result := Local(res, reason, now)
	result.Cause = cause
	return result
}

// Abandoned reports whether the caller left before there was an answer.
func (r *Result) Abandoned() bool { return r.Object == nil && r.Response == nil }

// Status is the status of the answer, or zero if there is none.
func (r *Result) Status() int {
	switch {
	case r.Response != nil:
		return r.Response.Status
	case r.Object != nil:
		return int(r.Object.Status)
	}
	return 0
}

// AwaitObject is for a result with both Object and Response. It waits for the body,
// and returns the complete object, which is valid until Close. It returns nil if there
// will be none, or ctx ends first. Response can then still be read from its start.
func (r *Result) AwaitObject(ctx context.Context) *store.Object {
	if r.waiter.body == nil {
		return nil
	}
	if _, obstacle := r.waiter.body.AwaitLength(ctx); obstacle != vocab.None {
		return nil
	}
	return r.waiter.fill.whole
}

// Close releases all that the result holds.
func (r *Result) Close() {
	if r.Response != nil {
		r.Response.Close()
	}
	if r.unwatch != nil {
		r.unwatch()
	}
	r.waiter.leave()
	r.Object.Release()
}
