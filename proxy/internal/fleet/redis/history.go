package redis

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// stamp is a record's place in the stream of purges. Its text is the token that
// the rest of the process sees in a purge.Position. The zero value is in no log.
type stamp struct {
	epoch, number uint64
	nonce         string
}

func (p stamp) id() string { return fmt.Sprintf("%d-%d", p.epoch, p.number) }

func (p stamp) String() string { return p.id() + " " + p.nonce }

// parseStamp is the inverse of String. For any other text it returns the zero value.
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
	local *purge.Log // the store's log, whose token is kept equal to applied

	mu      sync.RWMutex
	records []*record // consecutive
	bytes   int
	dropped time.Time // when the last own record that no longer fits was heard

	applied    stamp     // the local store has seen all purges up to here
	unfinished []*record // all records after applied
	rejoined   uint64    // the number of the last record when the replica last reconnected

	pending backlog
}

// place returns how far this replica has read the log, which may be further than
// it has applied it.
func (h *history) place() stamp {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if h.applied == (stamp{}) {
		return stamp{}
	}
	return h.records[len(h.records)-1].stamp
}

// rejoin notes that the records so far are those that the replica had missed.
func (h *history) rejoin() {
	at := h.place()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.rejoined = at.number
}

// caughtUp reports whether the records that the replica had missed have been applied.
func (h *history) caughtUp() bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.applied.number >= h.rejoined
}

// knows reports whether the purges since a stamp can all be listed.
func (h *history) knows(since stamp) bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.find(since) != nil
}

func anyRecord(*record) bool { return true }

// voids reports whether a response fetched after since may have been purged, by a
// pending purge or by a record that counts. It tries them without the lock, since
// they may have patterns.
func (h *history) voids(since stamp, subject purge.Subject, counts func(*record) bool) bool {
	r, last, own := h.after(since)
	if r == nil {
		return true
	}
	for r != last {
		r = r.next
		if counts(r) && r.Purge.Covers(&subject) {
			return true
		}
	}
	return slices.ContainsFunc(own, func(p *purge.Purge) bool { return p.Covers(&subject) })
}

// after returns the record with a stamp, the last record and the pending purges,
// or nothing if the stamp is not known.
func (h *history) after(since stamp) (first, last *record, own []*purge.Purge) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	first = h.find(since)
	if first == nil {
		return nil, nil, nil
	}
	for _, p := range h.pending.purges {
		own = append(own, p.prepared)
	}
	return first, h.records[len(h.records)-1], own
}

func (h *history) find(at stamp) *record {
	if len(h.records) == 0 || h.applied == (stamp{}) { // applied is zero while the log is being read anew
		return nil
	}
	i := at.number - h.records[0].number // This wraps around if at is before the first record.
	if i >= uint64(len(h.records)) || h.records[i].stamp != at {
		return nil
	}
	return h.records[i]
}

// remember adds the next record, and returns this replica's own purges in it.
func (h *history) remember(r *record) (own []*pending) {
	h.mu.Lock()
	defer h.mu.Unlock()
	own = h.pending.withdraw(func(p *pending) bool { return p.sentAs != "" && p.sentAs == r.ID })
	for _, p := range own {
		r.own = append(r.own, p.purge)
		r.heard = time.Now()
	}
	if len(h.records) > 0 {
		h.records[len(h.records)-1].next = r
	}
	if h.applied != (stamp{}) { // a replica that is starting over empties itself instead
		h.unfinished = append(h.unfinished, r)
	}
	h.records = append(h.records, r)
	h.bytes += r.size
	for len(h.records) > maxRecords || h.bytes > maxRecordBytes && len(h.records) > 1 {
		h.bytes -= h.records[0].size
		if h.records[0].own != nil {
			h.dropped = h.records[0].heard
		}
		h.records[0] = nil
		h.records = h.records[1:]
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
		h.pending.resend(purge.Everything())
		return
	}
	for _, r := range h.records {
		if r.heard.After(began) {
			for _, own := range r.own {
				h.pending.resend(own)
			}
		}
	}
}

// finish notes that the local store has seen a record. The applied place, and with
// it the token, stays before the first record that it has not.
func (h *history) finish(r *record) {
	h.mu.Lock()
	defer h.mu.Unlock()
	r.finished = true
	for len(h.unfinished) > 0 && h.unfinished[0].finished {
		h.advance(h.unfinished[0].stamp)
		h.unfinished[0] = nil
		h.unfinished = h.unfinished[1:]
	}
}

// start sets the applied place of a replica that has read the log anew.
func (h *history) start(at stamp) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.advance(at)
}

func (h *history) advance(to stamp) {
	h.applied = to
	h.local.SetToken(to.String())
}

// forget starts over. What was sent and has not come back is sent again.
func (h *history) forget() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records, h.bytes, h.applied, h.dropped = nil, 0, stamp{}, time.Time{}
	h.unfinished, h.rejoined = nil, 0
	h.local.SetToken("")
	for _, p := range h.pending.purges {
		p.sentAs = ""
	}
}

func (h *history) pendingCount() int {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return len(h.pending.purges)
}
