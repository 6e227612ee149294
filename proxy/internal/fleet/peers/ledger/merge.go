package ledger

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Run is consecutive records of one log.
type Run struct {
	Log   LogID
	After uint64 // the number before the first
	// Trimmed means that the sender no longer has the records up to After.
	Trimmed bool
	Entries []Entry
}

// maxRunBytes is the text after which Missing adds no more records.
const maxRunBytes = 1 << 20

// Missing returns what a replica at a position lacks, or only of this process's own
// records. more means that it has left some for the next time.
func (l *Ledger) Missing(theirs Position, ownOnly bool) (runs []Run, more bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	room := maxRunBytes
	for _, g := range l.logs {
		if theirs.Has(Mark{g.id, g.end()}) || ownOnly && !g.own {
			continue
		}
		had := theirs.end(g.id)
		runs = append(runs, Run{Log: g.id, After: max(had, g.floor), Trimmed: had < g.floor})
		run := &runs[len(runs)-1]
		for _, r := range g.records[run.After-g.floor:] {
			if room <= 0 {
				return runs, true
			}
			run.Entries = append(run.Entries, r.Entry)
			room -= len(r.Body)
		}
	}
	return runs, false
}

// News is what a Merge has added.
type News struct {
	Records []*Record
	// Gap means that some purges can no longer be had. The caller must empty the cache in
	// place of the records, and then Finish them.
	Gap bool
	// Diverged means that the others may in turn lack purges which this replica can no
	// longer send. The caller must Append a purge of everything.
	Diverged bool
}

// Merge takes records from a replica at a position. They may be late, repeated or ahead.
func (l *Ledger) Merge(theirs Position, runs []Run) (news News) {
	parsed := parseNew(l.Held(), runs)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mergePast(theirs, &news)
	for i, run := range runs {
		var end uint64
		if at, found := l.search(run.Log); found {
			end = l.logs[at].end()
		}
		if run.Log <= l.past.horizon || end < run.After && !run.Trimmed || end >= run.After+uint64(len(run.Entries)) {
			continue
		}
		g := l.open(run.Log)
		if end < run.After {
			gap := &Record{Mark: Mark{g.id, run.After}, log: g, finished: make(chan struct{})}
			g.floor = run.After
			g.records = nil
			g.unfinished = append(g.unfinished, gap)
			news.Records = append(news.Records, gap)
			news.Gap = true
		}
		for _, r := range parsed[i][g.end()-run.After:] {
			l.add(g, r)
			news.Records = append(news.Records, r)
		}
	}
	l.trim()
	l.noteCopied(theirs)
	return news
}

// parseNew reads the entries that are not held, outside the lock: they may have patterns. One
// that cannot be read purges everything, since it might have purged anything.
func parseNew(held Position, runs []Run) [][]*Record {
	parsed := make([][]*Record, len(runs))
	for i, run := range runs {
		parsed[i] = make([]*Record, len(run.Entries))
		for j, entry := range run.Entries {
			if held.Has(Mark{run.Log, run.After + uint64(j) + 1}) {
				continue
			}
			var p purge.Purge
			if json.Unmarshal(entry.Body, &p) != nil {
				p = purge.Everything()
			}
			parsed[i][j] = &Record{Entry: Entry{entry.At, bytes.Clone(entry.Body)}, Purge: p.Prepared()}
		}
	}
	return parsed
}

// mergePast compares the logs that either side no longer lists. If they differ, the side
// that has had fewer records takes over the other's past.
func (l *Ledger) mergePast(theirs Position, news *News) {
	horizon := max(l.past.horizon, theirs.past.horizon)
	here, there := l.position((*log).end).pastUpTo(horizon), theirs.pastUpTo(horizon)
	if cmp.Or(cmp.Compare(here.records, there.records), cmp.Compare(here.sum, there.sum)) >= 0 {
		return
	}
	l.past, l.logs = there, slices.DeleteFunc(l.logs, func(g *log) bool { return g.id <= horizon })
	l.doubts++
	l.setToken()
	*news = News{Records: []*Record{{finished: make(chan struct{})}}, Gap: true, Diverged: here.records > 0}
}

func (l *Ledger) noteCopied(theirs Position) {
	for _, g := range l.logs {
		if end := theirs.end(g.id); g.own && end > g.copied {
			g.copied = min(end, g.end())
			close(l.copied)
			l.copied = make(chan struct{})
		}
	}
}

// Copied reports whether another replica holds a record of this process's. If not, changed
// is closed when that may be so.
func (l *Ledger) Copied(r *Record) (copied bool, changed <-chan struct{}) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return r.log.copied >= r.Number, l.copied
}

// Uncopied counts this process's records that no other replica is known to hold.
func (l *Ledger) Uncopied() (n int) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, g := range l.logs {
		if g.own {
			n += int(g.end() - g.copied)
		}
	}
	return n
}

// Latest returns the mark of this process's last record, or the zero value.
func (l *Ledger) Latest() Mark {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.own == nil {
		return Mark{}
	}
	return Mark{l.own.id, l.own.end()}
}
