package engine

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// fetched is the upstream's response, or Larder's own in place of one.
type fetched struct {
	*message.Response
	rfc9111.Circumstances
	status    int          // as the upstream sent it; zero if it did not
	failure   vocab.Reason // why it did not
	err       error
	refreshed *store.Object // the stored response that a 304 has confirmed
	tags      purge.Tags    // set by parseTags
	// partial means that the response may answer a HEAD, validators, a range or what a
	// rule leaves out of the key. It cannot be stored as the resource, but it still
	// shows whether a fill's response could be.
	partial bool
	sliced  bool         // set by judge: if it is stored, that is in slices
	part    rfc9111.Span // of the whole that the body has, if a 206 has been turned into a 200

	// These are set if hitForMiss hands the response to a fill.
	since  purge.Position // from before the request
	ticket *fetchorder.Ticket
}

// fetch is the one place where a request goes upstream. It sets and returns got.
func (e *Engine) fetch(ctx context.Context, got *fetched, plan *Plan, req *message.Request, inform message.Inform) *fetched {
	*got = fetched{Circumstances: rfc9111.Circumstances{Audience: plan.Audience, Carried: plan.Carried, Sent: e.Now()}}
	if plan.Content != nil {
		query := *req
		query.Body = message.Bytes(plan.Content, nil)
		req = &query
	}
	res, err := plan.Origin.Do(ctx, req, inform)
	return e.received(ctx, got, plan, req, res, err)
}

// received completes got with what an Origin has returned for req.
func (e *Engine) received(ctx context.Context, got *fetched, plan *Plan, req *message.Request, res *message.Response, err error) *fetched {
	got.Received = e.Now()
	if !req.Safe() && (err == nil || errors.Is(err, message.ErrUnanswered)) {
		e.invalidate(purge.Invalidation(req, res, plan.SelectURL))
	}
	if err == nil && plan.ESI.Reads(res) {
		err = esi.Decompress(res)
		if err != nil {
			res.Close()
		}
	}
	if err == nil {
		got.Response, got.status = res, res.Status
	} else {
		got.Response, got.failure = Failure(err)
	}
	got.err = err
	if ctx.Err() == nil && got.failure != vocab.BadRequest && !got.void() {
		report := FetchReport{Target: req.Target, Took: got.Received.Sub(got.Sent), Response: res, Failure: got.failure, Err: err}
		if err != nil {
			report.Response = nil
			e.Log.Warn("no answer from the upstream", "error", err, "method", strings.Clone(req.Method), "path", strings.Clone(message.PathOf(req.Target)))
		}
		e.Observer.Fetched(report)
	}
	if got.Status >= http.StatusOK && !got.Header.Has("Date") { // RFC 9110 section 6.6.1
		got.Header = append(got.Header, message.DateField(got.Received))
	}
	return got
}

// void reports whether the fetch has shown nothing of the resource: its request was never
// sent because its waiters had left, or it has ended in a way that concerns its leader alone.
func (got *fetched) void() bool {
	return errors.Is(got.err, message.ErrUnwanted) || errors.Is(got.err, message.ErrLeaderOnly)
}

// fetchAsSent is fetch for the request as the client sent it.
func (e *Engine) fetchAsSent(ctx context.Context, got *fetched, plan *Plan, req *message.Request, inform message.Inform) *fetched {
	e.fetch(ctx, got, plan, req, inform)
	// Validators and a range apply to an assembled page, of which the upstream knows nothing.
	if plan.ESI.MayHide(got.Response) && req.Body == nil {
		got.Close()
		whole := *req
		whole.Header = rfc9111.WithoutConditions(req.Header)
		e.fetch(ctx, got, plan, &whole, inform)
	}
	// Larder's own error in place of a response is the same for any request.
	got.partial = got.status != 0 && (req.Method == http.MethodHead || plan.Shaped || plan.Conditional && got.Status != http.StatusOK)
	return got
}

// invalidate purges what an unsafe request has changed, before its client hears
// that it has.
func (e *Engine) invalidate(changed purge.Purge) {
	if len(changed.Selectors) > 0 {
		e.Observer.Invalidated()
		e.Fleet.Invalidate(changed)
	}
}

// Failure returns the answer to a request for which an Origin gave an error. It
// says what went wrong without naming the upstream: that is for the log.
func Failure(err error) (*message.Response, vocab.Reason) {
	switch {
	case errors.Is(err, message.ErrClientBody):
		return message.Text(message.BodyFailure(err)), vocab.BadRequest
	case errors.Is(err, message.ErrOverloaded):
		return message.Text(http.StatusServiceUnavailable, "too many requests are waiting for the upstream"), vocab.Overloaded
	case errors.Is(err, message.ErrTimeout):
		return message.Text(http.StatusGatewayTimeout, "the upstream did not answer in time"), vocab.UpstreamTimeout
	}
	return message.Text(http.StatusBadGateway, "the upstream gave no valid answer"), vocab.UpstreamUnreachable
}

// parseTags sets the tags. If they cannot all be kept, it sets none and returns false.
func (got *fetched) parseTags() (ok bool) {
	var earlier purge.Tags
	if got.refreshed != nil {
		earlier = got.refreshed.Tags
	}
	got.tags, ok = purge.ParseTags(got.Header, earlier)
	if !ok {
		got.tags = ""
	}
	return ok
}

// forClients removes, in place, the fields that are for the cache alone and the one
// that Larder replaces.
func (e *Engine) forClients(h message.Header) message.Header {
	return slices.DeleteFunc(h, func(f message.Field) bool { return !e.ForwardTags && purge.IsTagField(f) || f.Is("X-Cache") })
}
