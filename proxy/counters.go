package proxy

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// counters is what /stats and /metrics report.
type counters struct {
	tallies [32]tally
	next    atomic.Uint32

	reasons [vocab.Reasons]reasonCount

	fetches        histogram
	upstreamErrors [vocab.Reasons]atomic.Int64

	purges, invalidations, purged atomic.Int64
	compressions, reloadFailures  atomic.Int64

	waiting atomic.Int64 // requests at a fill that has no outcome yet
}

// tally is a stripe of the counters that every request touches. Each pooled
// exchange keeps to one, and pools are per processor, so hits on different
// processors seldom share a cache line.
type tally struct {
	requests                 [vocab.Outcomes]atomic.Int64
	bytesSaved, bytesFetched atomic.Int64
	latency                  [vocab.Outcomes]histogram
}

func (c *counters) nextTally() *tally { return &c.tallies[int(c.next.Add(1))%len(c.tallies)] }

func (c *counters) sum(field func(*tally) *atomic.Int64) (total int64) {
	for i := range c.tallies {
		total += field(&c.tallies[i]).Load()
	}
	return total
}

func (c *counters) requests(outcome vocab.Outcome) int64 {
	return c.sum(func(t *tally) *atomic.Int64 { return &t.requests[outcome] })
}

func (c *counters) countFetch(got *fetched) {
	if got.failure != vocab.Overloaded {
		c.fetches.observe(got.Received.Sub(got.Sent))
	}
	if got.failure != vocab.None {
		c.upstreamErrors[got.failure].Add(1)
	} else if got.Status >= http.StatusInternalServerError {
		c.upstreamErrors[vocab.UpstreamError].Add(1)
	}
}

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

func (c *counters) countReason(reason vocab.Reason, target string) {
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
	if path = path[:min(len(path), samplePathLength)]; !slices.Contains(r.paths, path) {
		r.paths = append(slices.Delete(r.paths, 0, max(0, len(r.paths)+1-samplePaths)), strings.Clone(path))
	}
}

func (r *reasonCount) sample() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]string{}, r.paths...)
}

// bounds are the upper bounds of a histogram's buckets.
var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, 30 * time.Second, time.Minute,
}

// histogram counts durations. The metrics library's own takes a lock for each.
type histogram struct {
	total   atomic.Int64
	buckets [len(bounds) + 1]atomic.Int64
}

func (h *histogram) observe(d time.Duration) {
	i := 0
	for i < len(bounds) && d > bounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.total.Add(int64(max(d, 0)))
}

// distribution is a reading of histograms.
type distribution struct {
	total  time.Duration
	atMost [len(bounds) + 1]int64 // cumulative
}

func (d *distribution) add(h *histogram) *distribution {
	var seen int64
	for i := range h.buckets {
		seen += h.buckets[i].Load()
		d.atMost[i] += seen
	}
	d.total += time.Duration(h.total.Load())
	return d
}

func (d *distribution) count() int64 { return d.atMost[len(bounds)] }

// quantile interpolates within a bucket, as Prometheus does.
func (d *distribution) quantile(q float64) time.Duration {
	if d.count() == 0 {
		return 0
	}
	rank := q * float64(d.count())
	var lower time.Duration
	var below int64
	for i, upper := range bounds {
		if float64(d.atMost[i]) >= rank {
			return lower + time.Duration(float64(upper-lower)*(rank-float64(below))/float64(d.atMost[i]-below))
		}
		lower, below = upper, d.atMost[i]
	}
	return lower
}
