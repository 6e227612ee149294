package redis

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// stamp is a record's place in the stream of purges. Its text is the token that
// the rest of the process sees in a purge.Position. The zero value is nowhere.
type stamp struct {
	epoch, number uint64
	nonce         string
}

func (p stamp) id() string { return fmt.Sprintf("%d-%d", p.epoch, p.number) }

func (p stamp) String() string { return p.id() + " " + p.nonce }

// parseStamp is the inverse of String. Anything else is nowhere.
func parseStamp(text string) (p stamp) {
	if _, err := fmt.Sscanf(text, "%d-%d %s", &p.epoch, &p.number, &p.nonce); err != nil {
		return stamp{}
	}
	return p
}

// How much of the log a replica remembers. Values stamped earlier are misses.
const (
	maxRecords     = 10000
	maxRecordBytes = 4 << 20
)

// history is the purges that a shared value is checked against: the recent
// ones in the log, and this replica's own that have not come back from it yet.
type history struct {
	local *purge.Log // is given applied as its token

	mu      sync.RWMutex
	records []record // consecutive
	bytes   int
	applied stamp     // the local store has seen all purges up to here
	dropped time.Time // when the last own record that no longer fits was heard

	pending   []*pending
	selectors int // in pending
}

// applied returns the place up to which this replica has applied all purges.
func (f *Fleet) applied() stamp {
	f.history.mu.RLock()
	defer f.history.mu.RUnlock()
	return f.history.applied
}

// knows reports whether the purges since a stamp can all be listed.
func (h *history) knows(since stamp) bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	_, ok := h.after(since)
	return ok
}

func anyRecord(*record) bool { return true }

// voids reports whether a response fetched after since may have been purged, by a
// pending purge or by a record that counts.
func (h *history) voids(since stamp, subject purge.Subject, counts func(*record) bool) bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	later, ok := h.after(since)
	for i := range later {
		ok = ok && (!counts(&later[i]) || !later[i].Purge.Covers(&subject))
	}
	return !ok || slices.ContainsFunc(h.pending, func(p *pending) bool { return p.prepared.Covers(&subject) })
}

func (h *history) after(since stamp) ([]record, bool) {
	if len(h.records) == 0 || h.applied == (stamp{}) { // or the log is still being read
		return nil, false
	}
	i := since.number - h.records[0].number // wraps if it is earlier
	if i >= uint64(len(h.records)) || h.records[i].stamp != since {
		return nil, false
	}
	return h.records[i+1:], true
}

// remember adds the next record, and reports whether it is this replica's own.
func (h *history) remember(r record) (own []*pending) {
	h.mu.Lock()
	defer h.mu.Unlock()
	own = h.withdraw(func(p *pending) bool { return p.sentAs != "" && p.sentAs == r.ID })
	for _, p := range own {
		r.own, r.heard = append(r.own, p.purge), time.Now()
	}
	h.records, h.bytes = append(h.records, r), h.bytes+r.size
	for len(h.records) > maxRecords || h.bytes > maxRecordBytes && len(h.records) > 1 {
		if h.bytes -= h.records[0].size; h.records[0].own != nil {
			h.dropped = h.records[0].heard
		}
		h.records[0], h.records = record{}, h.records[1:]
	}
	return own
}

// resendSince publishes again what this replica wrote to the old log after a new
// one had begun. In a failover both servers take writes for a while, and those
// who moved first have emptied themselves too early to cover these purges.
func (h *history) resendSince(began time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.dropped.After(began) {
		h.resend(purge.Everything())
		return
	}
	for i := range h.records {
		if r := &h.records[i]; r.heard.After(began) {
			for _, own := range r.own {
				h.resend(own)
			}
		}
	}
}

// resend queues a purge that the local store does not need.
func (h *history) resend(again purge.Purge) {
	p := newPending(again, false)
	p.applied = true
	h.pending, h.selectors = append(h.pending, p), h.selectors+len(again.Selectors)
}

func (h *history) withdraw(pick func(*pending) bool) (taken []*pending) {
	h.pending = slices.DeleteFunc(h.pending, func(p *pending) bool {
		picked := pick(p)
		if picked {
			taken, h.selectors = append(taken, p), h.selectors-len(p.purge.Selectors)
		}
		return picked
	})
	return taken
}

func (h *history) advance(to stamp) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.applied = to
	h.local.SetToken(to.String())
}

// forget starts over. What was sent and has not come back is sent again.
func (h *history) forget() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records, h.bytes, h.applied, h.dropped = nil, 0, stamp{}, time.Time{}
	h.local.SetToken("")
	for _, p := range h.pending {
		p.sentAs = ""
	}
}

func (h *history) pendingCount() int {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return len(h.pending)
}
