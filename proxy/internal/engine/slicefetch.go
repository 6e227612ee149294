package engine

import (
	"context"
	"net/http"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/slicer"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// sliceFetcher fetches the slices of a head with one client's request, and outlives that.
type sliceFetcher struct {
	engine  *Engine
	plan    Plan // only what a fetch and its judging need
	request *message.Request
	head    message.Header // a copy of its own, since the client's is edited on its way out
}

func (e *Engine) newSliceFetcher(plan *Plan, head *store.Object) *sliceFetcher {
	return &sliceFetcher{
		engine: e, plan: Plan{Origin: plan.Origin, Policy: plan.Policy, Audience: plan.Audience, Carried: plan.Carried},
		request: new(plan.wholeRequest()).Clone(), head: head.Head.Response().Header,
	}
}

// fetch is a slicer.Getter. It refuses a response that is not for all who may have the head.
func (s *sliceFetcher) fetch(ctx context.Context, fields message.Header, address int) (*message.Response, error) {
	req := *s.request
	req.Address = address
	req.Header = append(slices.DeleteFunc(slices.Clone(req.Header), func(f message.Field) bool { return fields.Has(f.Name) }), fields...)
	got := s.engine.fetch(ctx, new(fetched), &s.plan, &req, nil)
	if got.err != nil {
		return nil, got.err
	}
	if !s.shareable(got) {
		got.Close()
		return nil, slicer.ErrRefused
	}
	return got.Response, nil
}

// shareable reports whether a response may reach everyone who may have the head, as bytes of
// the body or as news that the body has changed or is failing.
func (s *sliceFetcher) shareable(got *fetched) bool {
	header := got.Header
	switch {
	case got.Status == http.StatusPartialContent: // it may leave out what the head says (RFC 9111 section 3.4)
		header = append(slices.DeleteFunc(slices.Clone(s.head), func(f message.Field) bool { return header.Has(f.Name) }), header...)
	case got.Status != http.StatusOK:
		return s.plan.Audience == rfc9111.Anonymous || got.isFailure()
	}
	for name := range header.List("Vary") {
		if !s.head.Lists("Vary", name) && !(message.Field{Name: name}).Is("Accept-Encoding") {
			return false
		}
	}
	return rfc9111.Judge(http.StatusOK, header, got.Circumstances, s.plan.Policy).Refusal == vocab.None
}

// refusesSlices returns why slices that are fetched with a request's credentials could not
// be shared, though the head is.
func (p *Plan) refusesSlices(head message.Header, r *Result) vocab.Reason {
	if p.Audience == rfc9111.Anonymous {
		return vocab.None
	}
	if p.OwnConnection {
		return vocab.Authorization
	}
	return rfc9111.Judge(http.StatusOK, head, rfc9111.Circumstances{Audience: p.Audience, Carried: p.Carried, Sent: r.Time, Received: r.Time}, p.Policy).Refusal
}
