package observe

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func expectReason(t *testing.T, c *Counters, reason vocab.Reason, count int64, paths ...string) {
	t.Helper()
	if n, sample := c.Reason(reason); n != count || !slices.Equal(sample, paths) || sample == nil {
		t.Errorf("%s: counted %d with %#v; want %d with %q", reason, n, sample, count, paths)
	}
}

func TestAReasonKeepsItsLatestDistinctPaths(t *testing.T) {
	var c Counters
	for _, target := range []string{"/1", "/2?a", "/2?b", "", "/3", "/4", "/5", "/6", "/4"} {
		c.NotStored(vocab.Private, target)
	}
	expectReason(t, &c, vocab.Private, 9, "/2", "/3", "/4", "/5", "/6")

	c.NotStored(vocab.NoStore, strings.Repeat("/long", 100))
	expectReason(t, &c, vocab.NoStore, 1, strings.Repeat("/long", 40))

	c.NotStored(vocab.IfError, "/1") // Serving stale is no failure to cache.
	expectReason(t, &c, vocab.IfError, 0)
}

func TestASampleSharesNoMemory(t *testing.T) {
	var c Counters
	buffer := []byte("/a")
	c.NotStored(vocab.Private, message.Borrow(buffer))
	copy(buffer, "/b")
	_, paths := c.Reason(vocab.Private)
	paths[0] = "/c"
	expectReason(t, &c, vocab.Private, 1, "/a")
}

func TestFetchesCountErrorsButDoNotTimeWhatWasNeverSent(t *testing.T) {
	var c Counters
	for _, status := range []int{200, 499, 500} {
		c.CountFetch(engine.FetchReport{Target: "/a?secret=1", Response: &message.Response{Status: status}, Took: 80 * time.Millisecond}, time.Now)
	}
	if got := c.LastError().Cause; got != "status 500, for /a" {
		t.Errorf("the last error is %q", got)
	}
	c.CountFetch(engine.FetchReport{Failure: vocab.UpstreamTimeout, Err: message.ErrTimeout, Took: 80 * time.Millisecond}, time.Now)
	c.CountFetch(engine.FetchReport{Failure: vocab.Overloaded, Err: message.ErrOverloaded, Took: time.Hour}, time.Now)
	if got, want := c.Fetches(), (Fetches{Requests: 4, Errors: 3, P50: 75, P90: 95, P99: 99.5}); got != want {
		t.Errorf("got %+v; want %+v", got, want)
	}
}

func TestQuantiles(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		observed []time.Duration
		q        float64
		want     time.Duration
	}{
		"nothing observed":         {nil, 0.5, 0},
		"a bound is in its bucket": {[]time.Duration{10 * ms}, 0.5, 7500 * time.Microsecond},
		"just past a bound":        {[]time.Duration{10*ms + 1}, 0.5, 17500 * time.Microsecond},
		"the end of a bucket":      {[]time.Duration{ms, ms, ms, 700 * ms}, 0.75, ms},
		"past empty buckets":       {[]time.Duration{ms, ms, ms, 700 * ms}, 0.875, 750 * ms},
		"a clock that went back":   {[]time.Duration{-time.Second}, 0.5, 50 * time.Microsecond},
		"beyond the last bound":    {[]time.Duration{time.Hour}, 0.5, time.Minute},
	} {
		var h histogram
		for _, d := range c.observed {
			h.observe(d)
		}
		if got := new(distribution).add(&h).quantile(c.q); got != c.want {
			t.Errorf("%s: quantile %v is %v; want %v", name, c.q, got, c.want)
		}
	}
}
