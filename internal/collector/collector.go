// Package collector fits Go's garbage collector to the cache. That concerns the whole process,
// so only package main uses it.
package collector

import (
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"time"
)

const (
	// The cache and the collector's garbage may fill the budget and this part of it more,
	// plus heapBase.
	headroomShare = 20
	heapBase      = 8 << 20
	// minHeadroom keeps a small heap from being collected all the time.
	minHeadroom = 16 << 20
	// codeSize is the resident part of the binary, which Go's limit does not count.
	codeSize = 16 << 20
)

// operatorsLimit is GOMEMLIMIT, or math.MaxInt64.
var operatorsLimit = sync.OnceValue(func() int64 {
	if os.Getenv("GOMEMLIMIT") == "" {
		return math.MaxInt64
	}
	return debug.SetMemoryLimit(-1)
})

// Govern keeps Go's memory limit at what the bodies and heads, which lie outside its heap, leave
// of the limit for the process. It runs until the process ends. memory is proxy.Proxy.Memory.
func Govern(memory func() (budget, outside, container int64)) {
	if os.Getenv("GOMEMLIMIT") == "off" {
		return
	}
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
	}
	read := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	var limit, lastBudget int64
	var percent int
	for tick := time.Tick(200 * time.Millisecond); ; <-tick {
		budget, outside, container := memory()
		if budget < lastBudget {
			debug.FreeOSMemory()
		}
		lastBudget = budget
		metrics.Read(samples)
		live := read(0)
		heap := live + read(1) - read(2) - read(3) - read(4) // with stacks and the runtime's own
		total := operatorsLimit()
		if total == math.MaxInt64 {
			total = memoryLimit(budget, container, outside, heap)
		}
		// Each setting stops the world for a moment, so small changes are skipped.
		if next := max(total-outside, heapBase) &^ (1<<20 - 1); next != limit {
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
func memoryLimit(budget, container, outside, heap int64) int64 {
	needed := outside + heap
	limit := max(budget+budget/headroomShare+heapBase, needed+max(heap/12, minHeadroom/2))
	if container > 0 {
		limit = min(limit, max(container-codeSize, needed+heap/32))
	}
	return limit
}
