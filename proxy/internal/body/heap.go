package body

import (
	"runtime/metrics"
	"slices"
)

// sizeClasses are the sizes in which the runtime allocates small objects.
var sizeClasses = func() (classes []int64) {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs-by-size:bytes"}}
	metrics.Read(sample)
	// Each bucket starts one byte above a class, and the last has no end.
	buckets := sample[0].Value.Float64Histogram().Buckets
	for _, start := range buckets[:len(buckets)-1] {
		classes = append(classes, int64(start)-1)
	}
	return classes
}()

// Allocated is the memory that the runtime sets aside for n bytes on its heap.
func Allocated(n int) int64 {
	const page = 8 << 10
	if i, _ := slices.BinarySearch(sizeClasses, int64(n)); i < len(sizeClasses) {
		return sizeClasses[i]
	}
	return (int64(n) + page - 1) / page * page
}
