//go:build testclock

package proxy

import (
	"os"
	"time"
)

// clock, in the build that end-to-end tests use, runs ahead by as many seconds
// as the file named by TEST_CLOCK has bytes. A test ages the cache by growing it.
// If TEST_CLOCK_STOPPED holds a time, the clock starts there, and only the file moves it.
func clock() time.Time {
	now := time.Now()
	if stopped := os.Getenv("TEST_CLOCK_STOPPED"); stopped != "" {
		now, _ = time.Parse(time.RFC3339Nano, stopped)
	}
	info, err := os.Stat(os.Getenv("TEST_CLOCK")) //nolint:gosec // the test names it
	if err != nil {
		return now
	}
	return now.Add(time.Duration(info.Size()) * time.Second)
}

func since(t time.Time) time.Duration { return clock().Sub(t) }

// poison has released memory overwritten, so that a late reader fails a test.
const poison = true
