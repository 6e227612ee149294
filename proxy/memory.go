package proxy

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// The collector may fill the budget and a fifth more, plus heapBase.
	heapBase = 8 << 20
	// minHeadroom keeps a small heap from being collected all the time.
	minHeadroom = 16 << 20
	// codeSize is the resident part of the binary, which Go's limit does not count.
	codeSize = 16 << 20
)

// governMemory sets Go's memory limit, unless the operator has.
func (p *Proxy) governMemory() {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
	}
	read := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	var limit int64
	var percent int
	for tick := time.Tick(200 * time.Millisecond); p.life.Err() == nil; <-tick {
		metrics.Read(samples)
		live := read(0)
		needed := live + read(1) - read(2) - read(3) - read(4) // with stacks and the runtime's own
		// Each setting stops the world for a moment, so small changes are skipped.
		if next := memoryLimit(int64(p.cfg.CacheSize), int64(p.cfg.MemoryLimit), needed) &^ (1<<20 - 1); next != limit {
			limit = next
			debug.SetMemoryLimit(limit)
		}
		if next := 100 * int(min(max(minHeadroom/max(live, 1), 1), 4)); next != percent && os.Getenv("GOGC") == "" {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}

// memoryLimit follows the budget. But when more than that is in use, as with very
// many connections, it stays above what is needed: a limit that cannot be met
// would keep the collector running without end. It stays within the container,
// if there is one, for as long as that leaves the collector any room.
func memoryLimit(budget, container, needed int64) int64 {
	limit := max(budget+budget/5+heapBase, needed+max(needed/12, minHeadroom/2))
	if container > 0 {
		limit = min(limit, max(container-codeSize, needed+needed/32))
	}
	return limit
}
