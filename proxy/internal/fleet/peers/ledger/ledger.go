// Package ledger is the purges that a replica knows of. Each process numbers its own in a
// log, and every replica keeps a copy of all logs. Purges commute, so nobody has to put the
// logs in one order: two replicas compare their positions, and send each other what is
// missing. The package does no I/O, and purges nothing itself.
package ledger

import (
	"cmp"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Limits say how much a Ledger remembers.
type Limits struct {
	Records, Bytes int
	// Logs is how many logs a position lists. A writer whose log has come into the older
	// half starts another, so that only logs that have ended go into the past.
	Logs int
	// Quiet is how long a log is listed after its last record, and written to after its
	// first, however many there are. Its records have that long to get everywhere.
	Quiet time.Duration
}

// Usual is the limits of a real fleet.
var Usual = Limits{Records: 10000, Bytes: 4 << 20, Logs: 256, Quiet: time.Minute}

// MaxBody is the longest text of a record. A purge with more is sent as one of everything.
const MaxBody = 2 << 20

// Entry is a record as it travels.
type Entry struct {
	At   int64  // Unix nanoseconds at its writer
	Body []byte // a purge.Purge as JSON
}

// Record is a purge in a log. Whoever gets a new one from a Ledger must Finish it.
type Record struct {
	Mark
	Entry
	Purge purge.Purge // prepared
	Own   bool

	log      *log // nil if it stands for a change of the past
	finished chan struct{}
}

type log struct {
	id      LogID
	floor   uint64    // the number of the last record that is gone
	records []*Record // all records after floor

	applied    uint64    // the local store has seen the records up to here
	unfinished []*Record // all records after applied

	opened, changed time.Time

	own    bool
	copied uint64 // of an own log: how far another replica is known to hold it
}

func (l *log) end() uint64 { return l.floor + uint64(len(l.records)) }

// Ledger is safe for concurrent use.
type Ledger struct {
	limits Limits
	local  *purge.Log // the store's log, whose token is kept equal to the applied position

	mu     sync.RWMutex
	past   past
	logs   []*log    // in order
	own    *log      // nil before the first Append
	kept   []*Record // in the order of their coming
	bytes  int
	doubts int           // unfinished records without a log
	copied chan struct{} // closed and replaced when more is known to be copied
}

// New returns an empty ledger.
func New(limits Limits, local *purge.Log) *Ledger {
	return &Ledger{limits: limits, local: local, copied: make(chan struct{})}
}

// Append numbers a purge of this process's, which is about to be carried out.
func (l *Ledger) Append(p purge.Purge) *Record {
	body, err := json.Marshal(purge.Purge{Selectors: purge.AppendForJSON(nil, p.Selectors), Soft: p.Soft, KeepMarkers: p.KeepMarkers})
	if err != nil || len(body) > MaxBody {
		return l.Append(purge.Everything())
	}
	r := &Record{Entry: Entry{time.Now().UnixNano(), body}, Purge: p.Prepared(), Own: true}
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.logs, l.own)
	if i < 0 || len(l.logs)-i > l.limits.Logs/2 && time.Since(l.own.opened) >= l.limits.Quiet {
		l.own = l.open(l.nextID())
		l.own.own = true
	}
	l.add(l.own, r)
	l.trim()
	return r
}

// nextID returns an ID above all that are known: a time in seconds, and 32 random bits.
func (l *Ledger) nextID() LogID {
	last := l.past.horizon
	if n := len(l.logs); n > 0 {
		last = l.logs[n-1].id
	}
	return max(LogID(time.Now().Unix()), last>>32+1)<<32 | LogID(rand.Uint32()) //nolint:gosec // The bits only keep IDs apart.
}

func (l *Ledger) search(id LogID) (i int, found bool) {
	return slices.BinarySearchFunc(l.logs, id, func(g *log, id LogID) int { return cmp.Compare(g.id, id) })
}

// open returns a log, which it adds if it is new.
func (l *Ledger) open(id LogID) *log {
	i, found := l.search(id)
	if !found {
		l.logs = slices.Insert(l.logs, i, &log{id: id, opened: time.Now()})
	}
	return l.logs[i]
}

func (l *Ledger) add(g *log, r *Record) {
	r.Mark = Mark{g.id, g.end() + 1}
	r.log = g
	r.finished = make(chan struct{})
	g.records = append(g.records, r)
	g.unfinished = append(g.unfinished, r)
	l.kept = append(l.kept, r)
	l.bytes += len(r.Body)
	g.changed = time.Now()
}

// trim drops the oldest records, and folds the oldest logs into the past.
func (l *Ledger) trim() {
	for len(l.kept) > l.limits.Records || l.bytes > l.limits.Bytes && len(l.kept) > 1 {
		r := l.kept[0]
		l.kept[0] = nil
		l.kept = l.kept[1:]
		l.bytes -= len(r.Body)
		if g := r.log; r.Number == g.floor+1 { // Otherwise a gap has dropped the record already.
			g.records[0] = nil
			g.records = g.records[1:]
			g.floor = r.Number
		}
	}
	for len(l.logs) > l.limits.Logs && len(l.logs[0].unfinished) == 0 && time.Since(l.logs[0].changed) >= l.limits.Quiet {
		l.past.add(Mark{l.logs[0].id, l.logs[0].end()})
		l.logs = slices.Delete(l.logs, 0, 1)
	}
}

// Finish notes that the local store has seen some records. The applied position stays
// before the first of each log that it has not.
func (l *Ledger) Finish(records ...*Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range records {
		close(r.finished)
		g := r.log
		if g == nil {
			l.doubts--
			continue
		}
		for len(g.unfinished) > 0 && isClosed(g.unfinished[0].finished) {
			g.applied = g.unfinished[0].Number
			g.unfinished[0] = nil
			g.unfinished = g.unfinished[1:]
		}
	}
	l.trim()
	l.setToken()
}

func (l *Ledger) setToken() {
	if l.doubts > 0 {
		l.local.SetToken("")
		return
	}
	l.local.SetToken(l.position(func(g *log) uint64 { return g.applied }).String())
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (l *Ledger) position(end func(*log) uint64) Position {
	p := Position{past: l.past, ends: make([]Mark, 0, len(l.logs))}
	for _, g := range l.logs {
		if n := end(g); n > 0 {
			p.ends = append(p.ends, Mark{g.id, n})
		}
	}
	return p
}

// Held returns the records that have come, whether or not they are finished or still kept.
func (l *Ledger) Held() Position {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.position((*log).end)
}

// Finished returns a channel that is closed once the local store has seen a record. It is
// nil if the record has not come.
func (l *Ledger) Finished(m Mark) <-chan struct{} {
	l.mu.RLock()
	defer l.mu.RUnlock()
	i, found := l.search(m.Log)
	if !found || l.logs[i].end() < m.Number {
		return nil
	}
	for _, r := range l.logs[i].unfinished {
		if r.Number >= m.Number && l.logs[i].applied < m.Number { // The record of a gap stands for all that it skips.
			return r.finished
		}
	}
	done := make(chan struct{})
	close(done)
	return done
}

// Since returns the records that a position lacks, or false if they cannot all be listed.
func (l *Ledger) Since(from Position) (records []*Record, ok bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	horizon := max(l.past.horizon, from.past.horizon)
	if l.position((*log).end).pastUpTo(horizon) != from.pastUpTo(horizon) {
		return nil, false
	}
	for _, g := range l.logs {
		had := from.end(g.id)
		switch {
		case g.id <= horizon || had >= g.end():
		case had < g.floor:
			return nil, false
		default:
			records = append(records, g.records[had-g.floor:]...)
		}
	}
	return records, true
}
