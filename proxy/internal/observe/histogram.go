package observe

import (
	"sync/atomic"
	"time"
)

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

// Milliseconds is a duration as the log and /stats give it.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
