//go:build !testclock

package proxy

import "time"

// clock is the time by which responses age.
var clock = time.Now
