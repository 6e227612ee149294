package proxy

import (
	"cmp"
	"context"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// pass sends the request upstream as it is, and the response to this client
// alone. The client leaving cancels it.
func (x *exchange) pass(reason vocab.Reason) {
	x.own()
	if x.refuseLoop() {
		return
	}
	if x.forward = "bypass"; reason == vocab.Method {
		x.forward = "method"
	}
	ctx := x.client.Context()
	got := x.p.fetch(ctx, &x.route, x.outbound(x.req.Header), x.inform)
	x.relay(ctx, got, reason)
}

func (x *exchange) relay(ctx context.Context, got *fetched, reason vocab.Reason) {
	defer got.Close()
	if x.now, x.upstreamStatus = got.Received, got.status; got.status == 0 && ctx.Err() != nil {
		x.abandon(vocab.Pass)
		return
	}
	got.Header = forClients(got.Header)
	x.announce(vocab.Pass, cmp.Or(got.failure, reason), nil)
	x.stream(got.Response)
}

// passMarked is pass for a request whose key has lately given responses that
// could not be shared. If this one can, it is stored after all.
func (x *exchange) passMarked(marked vocab.Reason) {
	mark := x.p.store.Mark()
	ctx := x.client.Context()
	got := x.p.fetch(ctx, &x.route, x.outbound(x.req.Header), x.inform)
	x.forward = "bypass"
	if ctx.Err() != nil {
		x.relay(ctx, got, marked)
		return
	}

	// An answer to HEAD, validators, a range or what the key leaves out cannot
	// be stored, but it shows whether a fill's response could be.
	probe, partial := got, x.req.Method == http.MethodHead || x.shaped || x.conditional && got.Status != http.StatusOK
	if got.Status == http.StatusNotModified || got.Status == http.StatusPartialContent {
		probe = &fetched{Fetch: got.Fetch, Response: &message.Response{Status: http.StatusOK, Header: got.Header, Length: message.Unknown}}
		if length, ok := rfc9111.CompleteLength(got.Header); ok {
			probe.Length = length
		}
	}
	verdict := x.p.judge(probe, x.policy)
	switch {
	case verdict.Refusal != vocab.None:
		if old := x.marker; old != nil && !partial && (old.Reason != verdict.Refusal || old.Age(got.Received) > noteLifetime/4) {
			got.parseTags()
			x.p.store.Put(markerKey(x.key, x.audience), newNote(verdict.Refusal, got.Status, got.tags, got.Received), mark)
		}
		x.relay(ctx, got, verdict.Refusal)
	case probe.Length == message.Unknown && (marked == vocab.TooLarge || marked == vocab.TooSlow):
		x.relay(ctx, got, marked) // only reading it all would tell; the marker's expiry will
	case partial:
		if x.marker != nil && !verdict.Negative {
			x.p.store.Remove(markerKey(x.key, x.audience), x.marker)
		}
		x.relay(ctx, got, marked)
	default:
		x.forward, got.mark = x.missKind(), mark
		x.await(x.join(alone, got), alone)
	}
}
