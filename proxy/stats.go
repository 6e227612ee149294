package proxy

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Stats is the answer of /stats. Counts run from the start of the process.
type Stats struct {
	// OffloadRatio is the share of all requests that were answered without a fetch of their own.
	OffloadRatio float64 `json:"offload_ratio"`

	// Each request is counted in exactly one of these six.
	Hits         int64 `json:"hits"`
	Misses       int64 `json:"misses"`
	Collapsed    int64 `json:"collapsed"`
	Stale        int64 `json:"stale"`
	NegativeHits int64 `json:"negative_hits"`
	Passes       int64 `json:"passes"`

	// HitRatio is the share of requests, passes aside, that were not misses.
	HitRatio   float64 `json:"hit_ratio"`
	BytesSaved int64   `json:"bytes_saved"`

	Entries       int64  `json:"entries"`
	Bytes         int64  `json:"bytes"`
	InFlightBytes int64  `json:"in_flight_bytes"`
	BudgetBytes   int64  `json:"budget_bytes"`
	Evictions     uint64 `json:"evictions"`
	Rejections    uint64 `json:"rejections"`
	Expirations   uint64 `json:"expirations"`
	Purges        int64  `json:"purges"`
	Purged        int64  `json:"purged"`

	Statuses  map[string]int64       `json:"statuses"` // responses by class, as in 2xx
	Busiest   []advice.Page          `json:"busiest"`
	Upstream  UpstreamStats          `json:"upstream"`
	NotCached map[string]ReasonStats `json:"not_cached"`
	Fleet     *fleet.Status          `json:"fleet,omitempty"`
	Disk      *disk.Stats            `json:"disk,omitempty"`

	Connections   int64 `json:"connections"`
	Waiting       int64 `json:"waiting"`
	UptimeSeconds int64 `json:"uptime_seconds"`
	Draining      bool  `json:"draining"`
}

// UpstreamStats describes the upstream. Latency is the time to a response's header.
type UpstreamStats struct {
	Requests      int64   `json:"requests"`
	Errors        int64   `json:"errors"`
	Queued        int64   `json:"queued"`
	AddressesDown int     `json:"addresses_down"`
	LatencyP50    float64 `json:"latency_p50_ms"`
	LatencyP90    float64 `json:"latency_p90_ms"`
	LatencyP99    float64 `json:"latency_p99_ms"`

	Address string `json:"address"` // LARDER_UPSTREAM
	// LastError is the cause of the latest failure or 5xx, and is empty if there was none.
	LastError           string `json:"last_error,omitempty"`
	LastErrorAgeSeconds int64  `json:"last_error_age_seconds,omitempty"`
}

// busiestPages is how many Stats lists.
const busiestPages = 10

// ReasonStats describes one reason for not caching.
type ReasonStats cache.ReasonStats

// Stats returns the current figures.
func (p *Proxy) Stats() Stats {
	c := p.cache.Stats()
	s := Stats{
		Hits: c.Requests[vocab.Hit], Misses: c.Requests[vocab.Miss], Collapsed: c.Requests[vocab.Collapsed],
		Stale: c.Requests[vocab.Stale], NegativeHits: c.Requests[vocab.Negative], Passes: c.Requests[vocab.Pass],
		HitRatio: c.HitRatio, OffloadRatio: c.OffloadRatio, BytesSaved: c.BytesSaved,

		Entries: c.Held.Entries, Bytes: c.Held.Bytes, InFlightBytes: c.Held.InFlight, BudgetBytes: c.Budget,
		Evictions: c.Held.Evictions, Rejections: c.Held.Rejections, Expirations: c.Held.Expirations,
		Purges: c.Purges, Purged: c.Purged,

		Upstream: UpstreamStats{
			Requests: c.Fetches.Requests, Errors: c.Fetches.Errors,
			LatencyP50: c.Fetches.P50, LatencyP90: c.Fetches.P90, LatencyP99: c.Fetches.P99,
			Address: p.cfg.Upstream.String(),
		},
		Statuses: c.Statuses, NotCached: map[string]ReasonStats{}, Fleet: c.Fleet, Disk: c.Disk,
		Busiest: p.advisor.Busiest(busiestPages),

		Connections: p.server.Connections(), Waiting: c.Waiting,
		UptimeSeconds: int64(time.Since(p.started).Seconds()), Draining: !p.Ready(),
	}
	for reason, figures := range c.NotCached {
		s.NotCached[reason] = ReasonStats(figures)
	}
	s.Upstream.Queued, s.Upstream.AddressesDown = p.backendFigures()
	if last := c.LastError; last != nil {
		s.Upstream.LastError, s.Upstream.LastErrorAgeSeconds = last.Cause, int64(clock().Sub(last.At).Seconds())
	}
	return s
}

// backendFigures counts the requests in all queues, and the addresses that are set aside.
func (p *Proxy) backendFigures() (queued int64, down int) {
	for b := range p.backends.All {
		queued += b.Waiting()
		down += b.Down()
	}
	return queued, down
}
