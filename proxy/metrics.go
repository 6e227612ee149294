package proxy

import (
	"fmt"
	"io"
	"strconv"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"

	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// exposition writes families of metrics. The library writes the samples; it has
// no place for help texts, and would repeat the type for each set of labels.
type exposition struct{ w io.Writer }

func (e exposition) family(name, kind, help string) {
	_, _ = fmt.Fprintf(e.w, "# HELP larder_%s %s\n# TYPE larder_%[1]s %[3]s\n", name, help, kind)
}

func (e exposition) sample(name, labels string, value float64) {
	if labels != "" {
		labels = "{" + labels + "}"
	}
	metrics.WriteGaugeFloat64(e.w, "larder_"+name+labels, value)
}

func single[T int | int64 | uint64 | float64](e exposition, name, kind, help string, value T) {
	e.family(name, kind, help)
	e.sample(name, "", float64(value))
}

func (e exposition) distribution(name, labels string, d *distribution) {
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

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// WriteMetrics writes the answer of /metrics. Every label value comes from the
// vocabulary, and none from a request.
func (p *Proxy) WriteMetrics(w io.Writer) {
	e, c, s := exposition{w}, &p.counters, p.Stats()

	e.family("requests_total", "counter", "Requests, by how they were answered.")
	for outcome := range vocab.Outcomes {
		e.sample("requests_total", label("outcome", outcome), float64(c.requests(outcome)))
	}
	e.family("request_duration_seconds", "histogram", "Time from a request's header to the last byte of its answer.")
	for outcome := range vocab.Outcomes {
		var d distribution
		for i := range c.tallies {
			d.add(&c.tallies[i].latency[outcome])
		}
		e.distribution("request_duration_seconds", label("outcome", outcome), &d)
	}
	e.family("not_cached_total", "counter", "Responses that were not stored, by reason.")
	for reason := range vocab.Reasons {
		if reason.Remedy() != "" {
			e.sample("not_cached_total", label("reason", reason), float64(c.reasons[reason].count.Load()))
		}
	}
	e.family("response_bytes_total", "counter", "Bytes of content sent to clients, by where they came from.")
	e.sample("response_bytes_total", `source="cache"`, float64(s.BytesSaved))
	e.sample("response_bytes_total", `source="upstream"`, float64(c.sum(func(t *tally) *atomic.Int64 { return &t.bytesFetched })))

	e.family("upstream_duration_seconds", "histogram", "Time from sending a request upstream to its response's header.")
	e.distribution("upstream_duration_seconds", "", new(distribution).add(&c.fetches))
	e.family("upstream_errors_total", "counter", "Upstream requests that ended in a 5xx or without an answer.")
	for _, reason := range []vocab.Reason{vocab.UpstreamError, vocab.UpstreamUnreachable, vocab.UpstreamTimeout, vocab.Overloaded} {
		e.sample("upstream_errors_total", label("reason", reason), float64(c.upstreamErrors[reason].Load()))
	}
	single(e, "upstream_queued_requests", "gauge", "Requests waiting for the cap on upstream requests.", s.Upstream.Queued)
	single(e, "upstream_addresses_down", "gauge", "Upstream addresses that are set aside.", s.Upstream.AddressesDown)

	single(e, "cache_entries", "gauge", "Stored responses.", s.Entries)
	single(e, "cache_bytes", "gauge", "Memory charged for what is stored.", s.Bytes)
	single(e, "cache_in_flight_bytes", "gauge", "Memory charged for large bodies outside the cache.", s.InFlightBytes)
	single(e, "cache_budget_bytes", "gauge", "The memory budget.", s.BudgetBytes)
	single(e, "cache_evictions_total", "counter", "Keys removed to make room.", s.Evictions)
	single(e, "cache_rejections_total", "counter", "New keys that lost to more popular ones.", s.Rejections)
	single(e, "cache_expirations_total", "counter", "Keys removed because they had no use left.", s.Expirations)

	single(e, "compressions_total", "counter", "Times that a stored body was compressed.", c.compressions.Load())
	single(e, "reload_failures_total", "counter", "Changed rules or certificates that could not be loaded.", c.reloadFailures.Load())

	e.family("purges_total", "counter", "Purges, by what asked for them.")
	e.sample("purges_total", `source="operator"`, float64(s.Purges))
	e.sample("purges_total", `source="unsafe_request"`, float64(c.invalidations.Load()))
	single(e, "purged_entries_total", "counter", "Stored responses that purges reached.", s.Purged)

	single(e, "connections", "gauge", "Open client connections.", s.Connections)
	single(e, "waiting_requests", "gauge", "Requests waiting for a fetch.", s.Waiting)
	single(e, "draining", "gauge", "1 while readiness fails.", oneIf(s.Draining))
	if f := s.Fleet; f != nil {
		single(e, "fleet_connected", "gauge", "1 while the purge log and the shared tier can be reached.", oneIf(f.Connected))
		single(e, "fleet_members", "gauge", "Live replicas in the namespace.", f.MemberCount)
		single(e, "fleet_shared_hits_total", "counter", "Local misses that the shared tier answered.", f.SharedHits)
		single(e, "fleet_shared_misses_total", "counter", "Local misses that this replica fetched for the fleet.", f.SharedMisses)
		single(e, "fleet_purge_lag_seconds", "gauge", "Time that the latest purge from another replica took to be applied here.", f.PurgeLag/1000)
		single(e, "fleet_pending_purges", "gauge", "Purges that are not yet in the log.", f.Pending)
		single(e, "fleet_flushes_total", "counter", "Times that the cache was emptied because purges may have been missed.", f.Flushes)
		single(e, "fleet_errors_total", "counter", "Failed commands and damaged values.", f.Errors)
	}
	metrics.WriteProcessMetrics(w)
}
