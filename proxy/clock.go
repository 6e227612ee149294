//go:build !testclock

package proxy

import "time"

// clock is the time by which responses age.
var clock = time.Now

// since reads only the monotonic clock, which takes half as long.
var since = time.Since

// poison is whether released memory is overwritten, which only tests want.
const poison = false
