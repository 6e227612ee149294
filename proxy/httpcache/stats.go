package httpcache

import (
	"io"

	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Stats are the figures of a Cache. Counts run from New.
type Stats struct {
	// Each request is counted in exactly one of these six. A collapsed request has waited for
	// another's fetch, and a negative hit has been given a remembered 5xx.
	Hits, Misses, Collapsed, Stale, NegativeHits, Passes int64
	// HitRatio is the share of requests, passes aside, that were not misses.
	HitRatio float64
	// Fetches counts the requests to what the handlers and transports wrap.
	Fetches int64
	// Waiting is the number of requests that are waiting for a fetch's header.
	Waiting int64

	Entries, Bytes, BudgetBytes int64 // of memory
	Evictions                   uint64
	DiskEntries, DiskBytes      int64
	// FleetMembers counts the live replicas, this one included. It is zero without a fleet.
	FleetMembers int

	// NotCached counts the responses that were not stored, by the reason that Cache-Status gives as its detail.
	NotCached map[string]int64
}

// Stats returns the current figures.
func (c *Cache) Stats() Stats {
	all := c.cache.Stats()
	s := Stats{
		Hits: all.Requests[vocab.Hit], Misses: all.Requests[vocab.Miss], Collapsed: all.Requests[vocab.Collapsed],
		Stale: all.Requests[vocab.Stale], NegativeHits: all.Requests[vocab.Negative], Passes: all.Requests[vocab.Pass],
		HitRatio: all.HitRatio, Fetches: all.Fetches.Requests, Waiting: all.Waiting,
		Entries: all.Held.Entries, Bytes: all.Held.Bytes, BudgetBytes: all.Budget, Evictions: all.Held.Evictions,
		NotCached: map[string]int64{},
	}
	if all.Disk != nil {
		s.DiskEntries, s.DiskBytes = all.Disk.Entries, all.Disk.Bytes
	}
	if all.Fleet != nil {
		s.FleetMembers = all.Fleet.MemberCount
	}
	for reason, figures := range all.NotCached {
		s.NotCached[reason] = figures.Count
	}
	return s
}

// WriteMetrics writes the cache's metrics in Prometheus's text format. They have the names that
// the proxy gives them, which start with larder_.
func (c *Cache) WriteMetrics(w io.Writer) { c.cache.WriteMetrics(w) }
