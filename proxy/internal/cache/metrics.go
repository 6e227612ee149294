package cache

import (
	"io"

	"github.com/larder-cache/larder/proxy/internal/observe"
)

// WriteMetrics writes the cache's families of metrics. Every label value comes from the
// vocabulary, and none from a request.
func (c *Cache) WriteMetrics(w io.Writer) {
	e, s := observe.Exposition{W: w}, c.Stats()
	c.counters.WriteMetrics(e)
	observe.Single(e, "cache_entries", "gauge", "Stored responses.", s.Held.Entries)
	observe.Single(e, "cache_bytes", "gauge", "Memory charged for what is stored.", s.Held.Bytes)
	observe.Single(e, "cache_in_flight_bytes", "gauge", "Memory charged for large bodies outside the cache.", s.Held.InFlight)
	observe.Single(e, "cache_off_heap_bytes", "gauge", "Memory that bodies and heads take outside the Go heap.", c.store.Memory().Resident())
	observe.Single(e, "cache_budget_bytes", "gauge", "The memory budget.", s.Budget)
	observe.Single(e, "cache_evictions_total", "counter", "Keys removed to make room.", s.Held.Evictions)
	observe.Single(e, "cache_rejections_total", "counter", "New keys that lost to more popular ones.", s.Held.Rejections)
	observe.Single(e, "cache_expirations_total", "counter", "Keys removed because they had no use left.", s.Held.Expirations)
	observe.Single(e, "compressions_total", "counter", "Times that a stored body was compressed.", c.compressor.Compressions())
	observe.Single(e, "waiting_requests", "gauge", "Requests waiting for a fetch.", s.Waiting)
	if f := s.Fleet; f != nil {
		observe.Single(e, "fleet_connected", "gauge", "1 while purges from the fleet can be heard, and responses shared.", observe.OneIf(f.Connected))
		observe.Single(e, "fleet_members", "gauge", "Live replicas in the namespace.", f.MemberCount)
		observe.Single(e, "fleet_missing_peers", "gauge", "Peers that may be running, and cannot be reached.", f.Missing)
		observe.Single(e, "fleet_shared_hits_total", "counter", "Local misses that Redis or a peer answered.", f.SharedHits)
		observe.Single(e, "fleet_shared_misses_total", "counter", "Local misses that this replica fetched for the fleet.", f.SharedMisses)
		observe.Single(e, "fleet_purge_lag_seconds", "gauge", "Time that the latest purge from another replica took to be applied here.", f.PurgeLag/1000)
		observe.Single(e, "fleet_pending_purges", "gauge", "Purges that have yet to reach Redis or a peer.", f.Pending)
		observe.Single(e, "fleet_flushes_total", "counter", "Times that the cache was emptied because purges may have been missed.", f.Flushes)
		observe.Single(e, "fleet_errors_total", "counter", "Failed calls to Redis or to peers, and damaged values.", f.Errors)
	}
	if d := s.Disk; d != nil {
		observe.Single(e, "disk_up", "gauge", "1 while the disk is in use, and 0 while it loads, is slow or has failed.", observe.OneIf(d.State == "ready"))
		observe.Single(e, "disk_entries", "gauge", "Responses on the disk.", d.Entries)
		observe.Single(e, "disk_slices", "gauge", "Slices on the disk.", d.Slices)
		observe.Single(e, "disk_bytes", "gauge", "What the disk's files take.", d.Bytes)
		observe.Single(e, "disk_size_bytes", "gauge", "What they may take.", d.SizeBytes)
		observe.Single(e, "disk_index_bytes", "gauge", "Memory charged for the disk's index.", d.IndexBytes)
		observe.Single(e, "disk_hits_total", "counter", "Responses and slices read from the disk.", d.Hits)
		observe.Single(e, "disk_writes_total", "counter", "Responses and slices written to it.", d.Writes)
		observe.Single(e, "disk_written_bytes_total", "counter", "Their bytes.", d.WrittenBytes)
		observe.Single(e, "disk_skipped_total", "counter", "Those that were not admitted, or found the disk behind.", d.Skipped)
		observe.Single(e, "disk_errors_total", "counter", "Damaged records, failures and times that the disk was too slow.", d.Errors)
	}
}
