// Package observe counts what a cache does, and writes the counts as metrics.
package observe

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Counters is what /stats and /metrics report. Its zero value is ready to use.
type Counters struct {
	// These are counted by whoever purges.
	Purges, Purged atomic.Int64

	stripes [32]stripe
	next    atomic.Uint32

	reasons [vocab.Reasons]reasonCount

	fetches        histogram
	upstreamErrors [vocab.Reasons]atomic.Int64
	invalidations  atomic.Int64
	lastError      atomic.Pointer[UpstreamError]
}

// stripe is one copy of the counters that every request touches. Each Record keeps
// to one, and records are pooled by processor, so hits on different processors
// seldom share a cache line.
type stripe struct {
	requests                 [vocab.Outcomes]atomic.Int64
	responses                [6]atomic.Int64 // by class of status; the first is for those that have none
	bytesSaved, bytesFetched atomic.Int64
	latency                  [vocab.Outcomes]histogram
}

func (c *Counters) nextStripe() *stripe { return &c.stripes[int(c.next.Add(1))%len(c.stripes)] }

func (c *Counters) sum(field func(*stripe) *atomic.Int64) (total int64) {
	for i := range c.stripes {
		total += field(&c.stripes[i]).Load()
	}
	return total
}

// Requests is how many requests have had an outcome.
func (c *Counters) Requests(outcome vocab.Outcome) int64 {
	return c.sum(func(s *stripe) *atomic.Int64 { return &s.requests[outcome] })
}

// BytesSaved is the content that clients got without the upstream sending it for them.
func (c *Counters) BytesSaved() int64 {
	return c.sum(func(s *stripe) *atomic.Int64 { return &s.bytesSaved })
}

// Responses is how many responses have had a status of a class, from 1 to 5.
func (c *Counters) Responses(class int) int64 {
	return c.sum(func(s *stripe) *atomic.Int64 { return &s.responses[class] })
}

// UpstreamError is a failure of the upstream.
type UpstreamError struct {
	Cause string
	At    time.Time
}

// LastError returns the upstream's latest failure, or nil.
func (c *Counters) LastError() *UpstreamError { return c.lastError.Load() }

// CountFetch counts a request to the upstream.
func (c *Counters) CountFetch(f engine.FetchReport, now func() time.Time) {
	if f.Failure != vocab.Overloaded {
		c.fetches.observe(f.Took)
	}
	var cause string
	switch {
	case f.Response == nil:
		c.upstreamErrors[f.Failure].Add(1)
		cause = f.Err.Error()
	case f.Response.Status >= http.StatusInternalServerError:
		c.upstreamErrors[vocab.UpstreamError].Add(1)
		cause = fmt.Sprintf("status %d", f.Response.Status)
	default:
		return
	}
	c.lastError.Store(&UpstreamError{fmt.Sprintf("%.300s, for %.200s", cause, message.PathOf(f.Target)), now()})
}

// Fetches describes the requests to the upstream. The percentiles are of the
// milliseconds to a response's header.
type Fetches struct {
	Requests, Errors int64
	P50, P90, P99    float64
}

// Fetches returns the figures since the process started.
func (c *Counters) Fetches() Fetches {
	d := new(distribution).add(&c.fetches)
	f := Fetches{Requests: d.count(), P50: Milliseconds(d.quantile(0.5)), P90: Milliseconds(d.quantile(0.9)), P99: Milliseconds(d.quantile(0.99))}
	for i := range c.upstreamErrors {
		f.Errors += c.upstreamErrors[i].Load()
	}
	return f
}

// Invalidated implements engine.Observer.
func (c *Counters) Invalidated() { c.invalidations.Add(1) }

// The sample of paths that is kept for each reason.
const (
	samplePaths      = 5
	samplePathLength = 200
)

type reasonCount struct {
	count atomic.Int64
	mu    sync.Mutex
	paths []string // the latest distinct ones, oldest first
}

// NotStored implements engine.Observer.
func (c *Counters) NotStored(reason vocab.Reason, target string) {
	if reason.Remedy() == "" {
		return
	}
	r := &c.reasons[reason]
	r.count.Add(1)
	if target == "" || !r.mu.TryLock() { // it is only a sample
		return
	}
	defer r.mu.Unlock()
	path := message.PathOf(target)
	path = path[:min(len(path), samplePathLength)]
	if !slices.Contains(r.paths, path) {
		r.paths = append(slices.Delete(r.paths, 0, max(0, len(r.paths)+1-samplePaths)), strings.Clone(path))
	}
}

// Reason returns how often a reason has kept a response out of the cache, and a
// sample of the paths.
func (c *Counters) Reason(reason vocab.Reason) (count int64, paths []string) {
	r := &c.reasons[reason]
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count.Load(), append([]string{}, r.paths...)
}
