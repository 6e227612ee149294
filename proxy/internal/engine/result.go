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
//	both           a response whose body is still arriving; Object has its metadata
//	Response only  a response for this request alone
//	neither        the caller left before there was an answer
type Result struct {
	Outcome        vocab.Outcome
	Reason         vocab.Reason
	Forward        string    // why the request went upstream (RFC 9211 section 2.2); empty if it did not
	UpstreamStatus int       // zero if the upstream gave none
	Time           time.Time // the moment at which ages are reckoned

	Object   *store.Object // pinned until Close
	Response *message.Response
	// Final means that Response is sent as it is: the upstream has seen the
	// request's validators and range, or Larder has made the response itself.
	Final bool
	// Withheld are fields that are kept out of Object, because only the request that
	// fetched it may see them.
	Withheld message.Header

	waiter waiter // at the fill whose body is arriving
	finish func() // may be nil
}

// Local returns a response of Larder's own as a result.
func Local(res *message.Response, reason vocab.Reason, now time.Time) Result {
	return Result{Outcome: vocab.Pass, Reason: reason, Time: now, Response: res, Final: true}
}

// Refusal returns an error of Larder's own as a result.
func Refusal(status int, reason vocab.Reason, cause string, now time.Time) Result {
	res := message.Text(status, cause)
	res.Header = append(res.Header, message.DateField(now), message.Field{Name: "Cache-Control", Value: "no-store"})
	return Local(res, reason, now)
}

// Abandoned reports whether the caller left before there was an answer.
func (r *Result) Abandoned() bool { return r.Object == nil && r.Response == nil }

// AwaitObject waits for a body that is still arriving, and returns the complete
// object, which is valid until Close. It returns nil if there will be none, or ctx
// ends first. Response can then still be read from its start.
func (r *Result) AwaitObject(ctx context.Context) *store.Object {
	if _, whole := r.waiter.body.AwaitLength(ctx); !whole {
		return nil
	}
	return r.waiter.fill.complete
}

// Close releases all that the result holds.
func (r *Result) Close() {
	if r.Response != nil {
		r.Response.Close()
	}
	if r.finish != nil {
		r.finish()
	}
	r.waiter.leave()
	r.Object.Release()
}
