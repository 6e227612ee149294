package observe

import (
	"net/http"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Observer is where the records of requests go. It implements engine.Observer.
type Observer struct {
	Counters
	Now       func() time.Time
	AccessLog *zerolog.Logger // nil for none
	Tracing   *Tracing        // nil for none
	Advisor   *advice.Advisor // nil for none
}

// Fetched implements engine.Observer.
func (o *Observer) Fetched(f engine.Fetch) {
	o.countFetch(f, o.Now)
	if f.Response != nil && o.Advisor != nil {
		o.Advisor.Fetched(f.Target, f.Response)
	}
}

// Record follows one request at a time, from Begin to End.
type Record struct {
	observer *Observer
	stripe   *stripe
	route    *route.Route

	current
}

// current is the part of a Record that starts afresh with each request.
type current struct {
	req            *message.Request
	arrived        time.Time
	result         *engine.Result
	span           *requestSpan // nil unless tracing is on
	outcome        vocab.Outcome
	reason         vocab.Reason
	abandoned      bool
	upstreamStatus int
	delivery       respond.Delivery
}

// NewRecord returns a Record that may be used again and again, for the requests that
// r routes.
func (o *Observer) NewRecord(r *route.Route) Record {
	return Record{observer: o, stripe: o.nextStripe(), route: r}
}

// Begin starts on a request, and returns the time of its arrival.
func (r *Record) Begin(req *message.Request) time.Time {
	r.req, r.arrived = req, r.observer.Now()
	if t := r.observer.Tracing; t != nil && req.Method != "" {
		r.span = t.startRequest(req)
	}
	return r.arrived
}

// Trace returns origin, with a span for each fetch if the request has one. It comes
// after routing, which removes the forwarding fields that a span must not believe.
func (r *Record) Trace(origin engine.Origin) engine.Origin {
	if r.span == nil {
		return origin
	}
	if r.span.IsRecording() {
		describeRequest(r.span, r.req)
	}
	return &tracedOrigin{origin, r.span}
}

// Count counts the request by its result. That comes before the answer is sent, so
// that a client finds its own request in the figures.
func (r *Record) Count(result *engine.Result) {
	r.outcome, r.reason, r.upstreamStatus = result.Outcome, result.Reason, result.UpstreamStatus
	r.result, r.abandoned = result, result.Abandoned()
	r.stripe.requests[r.outcome].Add(1)
	if r.reason != vocab.None {
		r.observer.NotStored(r.reason, r.req.Target)
	}
}

// Delivered notes what the client was sent.
func (r *Record) Delivered(delivery respond.Delivery) { r.delivery = delivery }

// End adds what is known only at the end, and writes the access log.
func (r *Record) End() {
	took := r.observer.Now().Sub(r.arrived)
	r.stripe.latency[r.outcome].observe(took)
	if r.outcome != vocab.Miss && r.outcome != vocab.Pass || r.upstreamStatus == http.StatusNotModified {
		r.stripe.bytesSaved.Add(r.delivery.Bytes)
	} else {
		r.stripe.bytesFetched.Add(r.delivery.Bytes)
	}
	if class := r.delivery.Status / 100; class < len(r.stripe.responses) && !r.abandoned {
		r.stripe.responses[class].Add(1)
	}
	if advisor := r.observer.Advisor; advisor != nil && r.result != nil {
		advisor.Observe(r.route, r.result, r.delivery.Bytes)
	}
	if r.span != nil {
		r.span.finish(r.outcome, r.reason, r.delivery.Status, r.abandoned)
	}
	if log := r.observer.AccessLog; log != nil {
		r.log(log.Log(), took)
	}
	r.current = current{}
}

// log leaves out the query and all fields: they may hold credentials.
func (r *Record) log(line *zerolog.Event, took time.Duration) {
	line.Str("level", "info")
	if req := r.req; req.Peer.IsValid() {
		line.Stringer("peer", req.Peer).Str("method", req.Method).Str("host", req.Host).Str("path", message.PathOf(req.Target))
	}
	line.Int("status", r.delivery.Status).Int64("bytes", r.delivery.Bytes).Float64("duration_ms", milliseconds(took)).Stringer("outcome", r.outcome)
	if r.reason != vocab.None {
		line.Stringer("reason", r.reason)
	}
	line.Msg("request")
}
