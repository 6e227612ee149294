package purge

import (
	"container/list"
	"hash/maphash"
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// Log is the order of all purges that reach this process, from an operator, an
// unsafe request or another replica. A fetch in flight checks its response against
// those that came after it began.
//
// It is bounded. A purge that is repeated has one record, and the oldest records
// give way to a summary, which may cover more than they did but never less.
type Log struct {
	limit int // the bytes that the records may take
	seed  maphash.Seed
	end   atomic.Uint64 // the number of the latest purge
	token atomic.Pointer[string]

	mu      sync.Mutex               // guards the fields below, and writes to end
	records list.List                // of *record, sorted by record.last
	known   map[uint64]*list.Element // the records by their hash
	bytes   int
	dropped summary
	running []*Purge
}

// record is one purge that has been made once or more.
type record struct {
	purge       *Purge
	hash        uint64
	size        int
	first, last uint64 // the numbers that it had the first and the latest time
}

// NewLog returns an empty log whose records take about limit bytes at most.
func NewLog(limit int) *Log {
	l := &Log{limit: limit, seed: maphash.MakeSeed(), known: map[uint64]*list.Element{}}
	l.dropped = summary{seed: l.seed, size: limit / 32}
	l.token.Store(new(string))
	return l
}

// Append logs a prepared purge that is about to be carried out. The caller must
// Finish it.
func (l *Log) Append(p *Purge) {
	r := &record{purge: p}
	r.hash, r.size = l.measure(p)
	l.mu.Lock()
	defer l.mu.Unlock()
	r.last = l.end.Load() + 1
	r.first = r.last
	if e := l.known[r.hash]; e != nil && e.Value.(*record).purge.equal(p) {
		r.first = l.remove(e).first
	}
	l.known[r.hash] = l.records.PushBack(r)
	l.bytes += r.size
	for l.bytes > l.limit {
		l.dropped.add(l.remove(l.records.Front()))
	}
	l.running = append(l.running, p)
	l.end.Store(r.last)
}

func (l *Log) remove(e *list.Element) *record {
	r := l.records.Remove(e).(*record)
	if l.known[r.hash] == e {
		delete(l.known, r.hash)
	}
	l.bytes -= r.size
	return r
}

// These are about the memory that a record, a selector and a byte of a pattern take.
const (
	recordSize      = 320
	selectorSize    = 192
	patternByteSize = 128
)

func (l *Log) measure(p *Purge) (hash uint64, size int) {
	size = recordSize
	for i := range p.Selectors {
		id := p.Selectors[i].ID()
		hash = 31*hash + maphash.Comparable(l.seed, id)
		size += selectorSize + id.Size() + patternByteSize*len(id.patterns)
	}
	return hash, size
}

// equal reports whether two purges void the same responses.
func (p *Purge) equal(other *Purge) bool {
	return p.KeepMarkers == other.KeepMarkers &&
		slices.EqualFunc(p.Selectors, other.Selectors, func(a, b Selector) bool { return a.ID() == b.ID() })
}

// Finish notes that a purge has removed all that it covers.
func (l *Log) Finish(p *Purge) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = slices.DeleteFunc(l.running, func(running *Purge) bool { return running == p })
}

// Running returns the purges that have not finished. The store may yet give out what
// they are removing, and a 304 must not bring that back.
func (l *Log) Running() []*Purge {
	l.mu.Lock()
	defer l.mu.Unlock()
	return append([]*Purge(nil), l.running...)
}

// SetToken records the fleet's name for the purges that have finished here. Only
// the fleet knows what a token means.
func (l *Log) SetToken(token string) { l.token.Store(&token) }

// never is above the number of every purge.
const never = math.MaxUint64

// firstCover returns the earliest number after since at which a purge may have
// covered the subject, or never. It has looked at every purge up to end. Patterns are
// matched without the lock.
func (l *Log) firstCover(since uint64, sub *Subject) (first, end uint64) {
	end = l.end.Load()
	if end == since {
		return never, end
	}
	var room [8]*record
	later := room[:0]
	l.mu.Lock()
	end = l.end.Load()
	summarised := l.dropped.covers(since, sub)
	for e := l.records.Back(); e != nil && e.Value.(*record).last > since; e = e.Prev() {
		later = append(later, e.Value.(*record))
	}
	l.mu.Unlock()

	if summarised {
		return since + 1, end
	}
	first = never
	for _, r := range slices.Backward(later) {
		if at := max(r.first, since+1); at < first && r.purge.Covers(sub) {
			first = at
		}
	}
	return first, end
}
