package purge

import (
	"sync"
	"sync/atomic"
)

// Log is the order of all purges that reach this process, from an operator, an
// unsafe request or another replica.
//
// Its records only point forward, so the collector keeps exactly the part that
// some Position can still reach.
type Log struct {
	finished atomic.Pointer[Record] // it and all records before it have finished
	token    atomic.Pointer[string]

	mu     sync.Mutex // guards latest, and each record's done
	latest *Record
}

// Record is a purge in the log.
type Record struct {
	Purge // prepared
	next  atomic.Pointer[Record]
	done  bool
}

// NewLog returns an empty log.
func NewLog() *Log {
	l := &Log{latest: &Record{}}
	l.finished.Store(l.latest)
	l.token.Store(new(string))
	return l
}

// Append logs a purge that is about to be carried out. The caller must Finish it.
func (l *Log) Append(prepared Purge) *Record {
	r := &Record{Purge: prepared}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.latest.next.Store(r)
	l.latest = r
	return r
}

// Finish notes that a purge has removed all that it covers.
func (l *Log) Finish(r *Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r.done = true
	for next := l.finished.Load().next.Load(); next != nil && next.done; next = next.next.Load() {
		l.finished.Store(next)
	}
}

// SetToken records the fleet's name for the purges that have finished here. Only
// the fleet knows what a token means.
func (l *Log) SetToken(token string) { l.token.Store(&token) }

// Position is a place in a Log. A fill takes one before it looks at the store or
// asks the upstream, and its response is void if a later purge covers it.
type Position struct {
	last  *Record
	token *string
}

// Position returns the place before every purge that has not finished. One that is
// still running counts as later: the caller may yet find what it is removing,
// and must not bring that back on the strength of a 304.
func (l *Log) Position() Position {
	token := l.token.Load() // first, so that it names no purge that comes after last
	return Position{l.finished.Load(), token}
}

// Token is the fleet's name for the position. It is empty without a fleet.
func (p Position) Token() string { return *p.token }

// Advance moves the position over the purges that do not cover the subject, and
// reports whether it stopped at one that does.
func (p *Position) Advance(sub *Subject) (covered bool) {
	for next := p.last.next.Load(); next != nil; next = next.next.Load() {
		if next.Covers(sub) {
			return true
		}
		p.last = next
	}
	return false
}
