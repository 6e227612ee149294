package observe

import (
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Record counts one request at a time: first by its result, and at its end by what was sent.
type Record struct {
	counters *Counters
	stripe   *stripe

	counted   bool
	outcome   vocab.Outcome
	saved     bool // the upstream does not send the content for this request
	abandoned bool
}

// NewRecord returns a Record that may be used again and again.
func (c *Counters) NewRecord() Record { return Record{counters: c, stripe: c.nextStripe()} }

// Count counts a request for a target by its result. That comes before the answer is sent, so
// that a client finds its own request in the figures.
func (r *Record) Count(result *engine.Result, target string) {
	r.counted, r.outcome, r.abandoned = true, result.Outcome, result.Abandoned()
	r.saved = r.outcome != vocab.Miss && r.outcome != vocab.Pass || result.UpstreamStatus == http.StatusNotModified
	r.stripe.requests[r.outcome].Add(1)
	if result.Reason != vocab.None {
		r.counters.NotStored(result.Reason, target)
	}
}

// End adds what is known only at the end, if the request has been counted.
func (r *Record) End(took time.Duration, status int, bytes int64) {
	if !r.counted {
		return
	}
	r.counted = false
	r.stripe.latency[r.outcome].observe(took)
	if r.saved {
		r.stripe.bytesSaved.Add(bytes)
	} else {
		r.stripe.bytesFetched.Add(bytes)
	}
	if class := status / 100; class < len(r.stripe.responses) && !r.abandoned {
		r.stripe.responses[class].Add(1)
	}
}
