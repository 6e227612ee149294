// Package sizing reads how much memory the process may use, and fits the cache's budget
// within that. All amounts are bytes, and a limit of zero means that there is none.
package sizing

const (
	// Min is the smallest budget.
	Min = 64 << 10
	// unlimited is the default budget of a process without a limit.
	unlimited = 256 << 20
	// overhead is the memory that Larder needs beside its heap.
	overhead = 24 << 20
)

// Fits reports whether a limit holds a budget, a quarter more for the collector, and the
// rest of Larder.
func Fits(budget, limit int64) bool { return limit == 0 || budget+budget/4+overhead <= limit }

// Room returns the largest budget that fits an amount of memory, rounded down.
func Room(memory int64) int64 { return max(memory-overhead, 0) * 4 / 5 }

// Default returns the budget for a process that has not been given one.
func Default(limit int64) int64 {
	if limit == 0 {
		return unlimited
	}
	return max(min(limit/2, Room(limit)), Min)
}

// Resize returns what becomes of a budget that was chosen under startLimit, once the limit
// has changed. It takes the same part of a lower limit, and is never more than it was.
func Resize(budget, startLimit, limit int64) int64 {
	if limit == 0 || startLimit > 0 && limit >= startLimit {
		return budget
	}
	share := limit / 2
	if startLimit > 0 {
		share = int64(float64(budget) * float64(limit) / float64(startLimit))
	}
	return max(min(budget, share, Room(limit)), Min)
}
