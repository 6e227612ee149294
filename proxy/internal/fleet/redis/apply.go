package redis

import (
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

const (
	// maxApplying is how many records may be under way before the follower waits.
	maxApplying = 1024
	// maxScanning is how many of those may be running patterns over the store. The
	// rest of that kind wait, so that they leave the processors to clients.
	maxScanning = 4
)

// apply takes the next record of the log, and carries it out in the background so
// that a long purge delays no other. Their order does not change their result.
//
// A record joins the history before it reaches the store: a shared value that is
// checked too early to meet it there belongs to a fill that is older than the local
// purge, and so is void too.
func (f *Fleet) apply(r *record) {
	own := f.history.remember(r)
	if len(own) > 0 || len(r.Purge.Selectors) == 0 { // the store has nothing to do
		f.history.finish(r)
		markLogged(own)
		if r.Confirm {
			f.confirm(r.ID)
		}
		return
	}
	select {
	case f.applying <- struct{}{}:
	case <-f.life.Done():
		return
	}
	go func() {
		defer func() { <-f.applying }()
		f.purgeLocally(r.Purge)
		if r.At != 0 {
			f.lag.Store(max(0, time.Now().UnixNano()-r.At))
		}
		f.history.finish(r)
		if r.Confirm {
			f.confirm(r.ID)
		}
	}()
}

func (f *Fleet) purgeLocally(p purge.Purge) {
	if slices.ContainsFunc(p.Selectors, func(sel purge.Selector) bool { return sel.HasPattern() }) {
		f.scanning <- struct{}{}
		defer func() { <-f.scanning }()
	}
	f.self.Purge(p)
}
