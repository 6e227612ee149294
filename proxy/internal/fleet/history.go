package fleet

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store"
)

// Position is a record's place in the purge log. The zero value is nowhere.
type Position struct {
	epoch, number uint64
	nonce         string
}

func (p Position) id() string { return fmt.Sprintf("%d-%d", p.epoch, p.number) }

func (p Position) String() string { return p.id() + " " + p.nonce }

// ParsePosition is the inverse of String. Anything else is nowhere.
func ParsePosition(text string) (p Position) {
	if _, err := fmt.Sscanf(text, "%d-%d %s", &p.epoch, &p.number, &p.nonce); err != nil {
		return Position{}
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
	mu      sync.RWMutex
	records []record // consecutive
	bytes   int
	applied Position  // the local store has seen all purges up to here
	dropped time.Time // when the last own record that no longer fits was heard

	pending   []*pending
	selectors int // in pending
}

// Position returns the place up to which this replica has applied all purges.
func (f *Fleet) Position() Position {
	f.history.mu.RLock()
	defer f.history.mu.RUnlock()
	return f.history.applied
}

// Knows reports whether the purges since a position can all be listed.
func (f *Fleet) Knows(since Position) bool {
	f.history.mu.RLock()
	defer f.history.mu.RUnlock()
	_, ok := f.history.after(since)
	return ok
}

// Voided reports whether r, fetched after since, may have been purged. A nil r
// is a response whose tags are not known yet.
func (f *Fleet) Voided(since Position, key string, r *store.Response) bool {
	return f.voidedBy(since, key, r, func(*record) bool { return true })
}

// voidedBy is Voided by the pending purges and the records that count.
func (f *Fleet) voidedBy(since Position, key string, r *store.Response, counts func(*record) bool) bool {
	h := &f.history
	h.mu.RLock()
	defer h.mu.RUnlock()
	later, ok := h.after(since)
	covers := store.Coverage(key, r)
	for i := range later {
		ok = ok && (!counts(&later[i]) || !covers(&later[i].Purge))
	}
	return !ok || slices.ContainsFunc(h.pending, func(p *pending) bool { return covers(&p.prepared) })
}

func (h *history) after(since Position) ([]record, bool) {
	if len(h.records) == 0 || h.applied == (Position{}) { // or the log is still being read
		return nil, false
	}
	i := since.number - h.records[0].number // wraps if it is earlier
	if i >= uint64(len(h.records)) || h.records[i].Position != since {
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
		h.resend(everything)
		return
	}
	for i := range h.records {
		if r := &h.records[i]; r.heard.After(began) {
			for _, purge := range r.own {
				h.resend(purge)
			}
		}
	}
}

// resend queues a purge that the local store does not need.
func (h *history) resend(purge store.Purge) {
	p := newPending(purge, false)
	p.applied = true
	h.pending, h.selectors = append(h.pending, p), h.selectors+len(purge.Selectors)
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

func (h *history) advance(to Position) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.applied = to
}

// forget starts over. What was sent and has not come back is sent again.
func (h *history) forget() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records, h.bytes, h.applied, h.dropped = nil, 0, Position{}, time.Time{}
	for _, p := range h.pending {
		p.sentAs = ""
	}
}

func (h *history) pendingCount() int {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return len(h.pending)
}
