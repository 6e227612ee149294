package proxy

import (
	"context"
	"errors"
	"net/http"
	"os"
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/upstream"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// fetched is the upstream's response, or Larder's own in place of one.
type fetched struct {
	*message.Response
	rfc9111.Fetch
	status    int             // as the upstream sent it; zero if it did not
	failure   vocab.Reason    // why it did not
	refreshed *store.Response // whose body this is, after a 304
	tags      store.Tags

	mark store.Mark // from before the request, if a pass hands this to a fill
}

// fetch is the one place where a request goes upstream.
func (p *Proxy) fetch(ctx context.Context, r *route, req *message.Request, inform upstream.Inform) *fetched {
	got := &fetched{Fetch: rfc9111.Fetch{Audience: r.audience, Sent: p.now()}}
	if r.content != nil {
		req.Body = message.Bytes(r.content, nil)
	}
	if r.span != nil {
		var span trace.Span
		span, req = p.tracing.startFetch(r.span, req)
		defer func() { endSpan(span, got.status, got.failure) }()
	}
	res, err := r.upstream.Do(ctx, req, inform)
	got.Received = p.now()
	if err == nil {
		got.Response, got.status = res, res.Status
	} else {
		got.Response, got.failure = failureResponse(err)
	}
	if !req.Safe() && (err == nil || errors.Is(err, upstream.ErrUnanswered)) {
		p.invalidate(req, res, !r.isQuery)
	}
	if ctx.Err() == nil && got.failure != vocab.BadRequest {
		p.counters.countFetch(got)
		if err != nil {
			p.noisy.Warn().Err(err).Str("method", req.Method).Str("path", message.PathOf(req.Target)).Msg("no answer from the upstream")
		}
	}
	if got.Status >= http.StatusOK && !got.Header.Has("Date") { // RFC 9110 section 6.6.1
		got.Header = append(got.Header, dateField(got.Received))
	}
	return got
}

// failureResponse says what went wrong without naming the upstream: that is
// for the log.
func failureResponse(err error) (*message.Response, vocab.Reason) {
	switch {
	case errors.Is(err, upstream.ErrClientBody):
		return message.Text(bodyFailure(err)), vocab.BadRequest
	case errors.Is(err, upstream.ErrOverloaded):
		return message.Text(http.StatusServiceUnavailable, "too many requests are waiting for the upstream"), vocab.Overloaded
	case errors.Is(err, upstream.ErrTimeout):
		return message.Text(http.StatusGatewayTimeout, "the upstream did not answer in time"), vocab.UpstreamTimeout
	}
	return message.Text(http.StatusBadGateway, "the upstream gave no valid answer"), vocab.UpstreamUnreachable
}

func bodyFailure(err error) (status int, cause string) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return http.StatusRequestTimeout, "the request's body did not arrive in time"
	}
	return http.StatusBadRequest, "the request's body is malformed or broke off"
}

func dateField(now time.Time) message.Field {
	return message.Field{Name: "Date", Value: now.UTC().Format(http.TimeFormat)}
}

// judge adds the store's limits to the caching rules.
func (p *Proxy) judge(got *fetched, policy *rfc9111.Policy) rfc9111.Verdict {
	v := rfc9111.Judge(got.Status, got.Header, got.Fetch, policy)
	switch {
	case v.Refusal != vocab.None:
	case !got.parseTags():
		v.Refusal = vocab.TooManyTags
	case got.Length > int64(p.cfg.MaxObjectSize):
		v.Refusal = vocab.TooLarge
	case got.failure == vocab.Overloaded: // Larder's own state, which says nothing of the URL
		v.Lifetime = 0
	}
	return v
}

// parseTags sets the tags, or none and returns false if they cannot all be kept.
func (got *fetched) parseTags() (ok bool) {
	var earlier store.Tags
	if got.refreshed != nil {
		earlier = got.refreshed.Tags
	}
	if got.tags, ok = store.ParseTags(got.Header, earlier); !ok {
		got.tags = ""
	}
	return ok
}

// forClients removes, in place, the fields that are for the cache alone and the
// one that Larder replaces.
func forClients(h message.Header) message.Header {
	return slices.DeleteFunc(h, func(f message.Field) bool { return store.IsTagField(f) || f.Is("X-Cache") })
}
