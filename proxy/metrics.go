package proxy

import (
	"io"

	"github.com/VictoriaMetrics/metrics"

	"github.com/larder-cache/larder/internal/logqueue"
	"github.com/larder-cache/larder/proxy/internal/observe"
)

// WriteMetrics writes the answer of /metrics. Every label value comes from the
// vocabulary, and none from a request.
func (p *Proxy) WriteMetrics(w io.Writer) {
	p.cache.WriteMetrics(w)
	e := observe.Exposition{W: w}
	queued, down := p.backendFigures()
	observe.Single(e, "upstream_queued_requests", "gauge", "Requests waiting for the cap on upstream requests.", queued)
	observe.Single(e, "upstream_addresses_down", "gauge", "Upstream addresses that are set aside.", down)
	observe.Single(e, "reload_failures_total", "counter", "Changed rules or certificates that could not be loaded.", p.reloadFailures.Load())
	observe.Single(e, "connections", "gauge", "Open client connections.", p.server.Connections())
	observe.Single(e, "draining", "gauge", "1 while readiness fails.", observe.OneIf(!p.Ready()))
	observe.Single(e, "log_dropped_lines_total", "counter", "Lines of the log that standard error did not take.", logqueue.Dropped())
	metrics.WriteProcessMetrics(w)
}
