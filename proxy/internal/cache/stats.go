package cache

import (
	"strconv"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Stats are the figures of a cache. Counts run from its opening.
type Stats struct {
	Requests   [vocab.Outcomes]int64
	BytesSaved int64
	// HitRatio is the share of requests, passes aside, that were not misses. OffloadRatio is
	// the share of all requests that were answered without a fetch of their own.
	HitRatio, OffloadRatio float64

	Held           store.Stats
	Budget         int64
	Purges, Purged int64
	Waiting        int64

	Statuses  map[string]int64 // responses by class, as in 2xx
	NotCached map[string]ReasonStats
	Fetches   observe.Fetches
	LastError *observe.UpstreamError // nil if there was none
	Fleet     *fleet.Status          // nil without others
	Disk      *disk.Stats            // nil without one
}

// ReasonStats describes one reason for not caching.
type ReasonStats struct {
	Count  int64    `json:"count"`
	Remedy string   `json:"remedy"`
	Paths  []string `json:"paths"`
}

// Stats returns the current figures.
func (c *Cache) Stats() Stats {
	n := &c.counters
	s := Stats{
		BytesSaved: n.BytesSaved(), Held: c.store.Stats(), Budget: c.store.Budget(),
		Purges: n.Purges.Load(), Purged: n.Purged.Load(), Waiting: c.engine.Waiting(),
		Statuses: map[string]int64{}, NotCached: map[string]ReasonStats{},
		Fetches: n.Fetches(), LastError: n.LastError(), Fleet: c.fleet.Status(),
	}
	var all int64
	for outcome := range vocab.Outcomes {
		s.Requests[outcome] = n.Requests(outcome)
		all += s.Requests[outcome]
	}
	if saved := all - s.Requests[vocab.Miss] - s.Requests[vocab.Pass]; saved > 0 {
		s.HitRatio = float64(saved) / float64(saved+s.Requests[vocab.Miss])
		s.OffloadRatio = float64(saved) / float64(all)
	}
	for class := 1; class <= 5; class++ {
		s.Statuses[strconv.Itoa(class)+"xx"] = n.Responses(class)
	}
	for reason := range vocab.Reasons {
		if count, paths := n.Reason(reason); count > 0 {
			s.NotCached[reason.String()] = ReasonStats{count, c.remedy(reason), paths}
		}
	}
	if tier := c.store.Disk(); tier != nil {
		s.Disk = new(tier.Stats())
	}
	return s
}

func (c *Cache) remedy(reason vocab.Reason) string {
	if remedy, replaced := c.opts.Remedies[reason]; replaced {
		return remedy
	}
	return reason.Remedy()
}
