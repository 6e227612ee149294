package observe

import (
	"fmt"
	"io"
	"strconv"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Exposition writes families of metrics in Prometheus's text format.
type Exposition struct{ W io.Writer }

func (e Exposition) family(name, kind, help string) {
	_, _ = fmt.Fprintf(e.W, "# HELP larder_%s %s\n# TYPE larder_%[1]s %[3]s\n", name, help, kind)
}

func (e Exposition) sample(name, labels string, value float64) {
	if labels != "" {
		labels = "{" + labels + "}"
	}
	_, _ = fmt.Fprintf(e.W, "larder_%s%s %s\n", name, labels, strconv.FormatFloat(value, 'f', -1, 64))
}

// Single writes a family that has one sample.
func Single[T int | int64 | uint64 | float64](e Exposition, name, kind, help string, value T) {
	e.family(name, kind, help)
	e.sample(name, "", float64(value))
}

// OneIf is a condition as the value of a gauge.
func OneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

func (e Exposition) distribution(name, labels string, d *distribution) {
	le := "le="
	if labels != "" {
		le = labels + ",le="
	}
	for i, n := range d.atMost {
		bound := "+Inf"
		if i < len(bounds) {
			bound = strconv.FormatFloat(bounds[i].Seconds(), 'f', -1, 64)
		}
		e.sample(name+"_bucket", le+strconv.Quote(bound), float64(n))
	}
	e.sample(name+"_sum", labels, d.total.Seconds())
	e.sample(name+"_count", labels, float64(d.count()))
}

func label(name string, value fmt.Stringer) string { return name + "=" + strconv.Quote(value.String()) }

// WriteMetrics writes the families that the counters hold.
func (c *Counters) WriteMetrics(e Exposition) {
	e.family("requests_total", "counter", "Requests, by how they were answered.")
	for outcome := range vocab.Outcomes {
		e.sample("requests_total", label("outcome", outcome), float64(c.Requests(outcome)))
	}
	e.family("request_duration_seconds", "histogram", "Time from a request's header to the last byte of its answer.")
	for outcome := range vocab.Outcomes {
		var d distribution
		for i := range c.stripes {
			d.add(&c.stripes[i].latency[outcome])
		}
		e.distribution("request_duration_seconds", label("outcome", outcome), &d)
	}
	e.family("responses_total", "counter", "Responses, by the class of their status.")
	for class := 1; class <= 5; class++ {
		e.sample("responses_total", fmt.Sprintf(`class="%dxx"`, class), float64(c.Responses(class)))
	}
	e.family("not_cached_total", "counter", "Responses that were not stored, by reason.")
	for reason := range vocab.Reasons {
		if reason.Remedy() != "" {
			e.sample("not_cached_total", label("reason", reason), float64(c.reasons[reason].count.Load()))
		}
	}
	e.family("response_bytes_total", "counter", "Bytes of content sent to clients, by where they came from.")
	e.sample("response_bytes_total", `source="cache"`, float64(c.BytesSaved()))
	e.sample("response_bytes_total", `source="upstream"`, float64(c.sum(func(s *stripe) *atomic.Int64 { return &s.bytesFetched })))

	e.family("upstream_duration_seconds", "histogram", "Time from sending a request upstream to its response's header.")
	e.distribution("upstream_duration_seconds", "", new(distribution).add(&c.fetches))
	e.family("upstream_errors_total", "counter", "Upstream requests that ended in a 5xx or without an answer.")
	for _, reason := range []vocab.Reason{vocab.UpstreamError, vocab.UpstreamUnreachable, vocab.UpstreamTimeout, vocab.Overloaded} {
		e.sample("upstream_errors_total", label("reason", reason), float64(c.upstreamErrors[reason].Load()))
	}

	e.family("purges_total", "counter", "Purges, by what asked for them.")
	e.sample("purges_total", `source="operator"`, float64(c.Purges.Load()))
	e.sample("purges_total", `source="unsafe_request"`, float64(c.invalidations.Load()))
	Single(e, "purged_entries_total", "counter", "Stored responses that purges reached.", c.Purged.Load())
}
