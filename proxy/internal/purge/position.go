package purge

import "sync"

// Position is a place in a Log. A fill takes one before it looks at the store or
// asks the upstream, and its response is void if a later purge covers it.
type Position struct {
	log    *Log
	number uint64
	token  *string
}

// Position returns the end of the log.
func (l *Log) Position() Position {
	token := l.token.Load() // The token is read first, so that it names no purge that comes after the position.
	return Position{l, l.end.Load(), token}
}

// Token is the fleet's name for the position. It is empty without a fleet.
func (p Position) Token() string { return *p.token }

// Advance reports whether a purge after the position covers the subject. If none
// does, it moves the position to the end of the log.
func (p *Position) Advance(sub *Subject) (covered bool) {
	first, end := p.log.firstCover(p.number, sub)
	if first == never {
		p.number = end
	}
	return first != never
}

// Watch follows the log for one subject, on behalf of any number of goroutines, so
// that each purge is looked at once.
type Watch struct {
	mu      sync.Mutex
	at      Position
	covered uint64 // the number of the first purge that covers the subject, or never
}

// Start has the watch begin at a position.
func (w *Watch) Start(since Position) { w.at, w.covered = since, never }

// CoveredBy reports whether a purge between the start and until covers the subject,
// which must be the same in each call.
func (w *Watch) CoveredBy(until Position, sub *Subject) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.covered == never && until.number > w.at.number {
		w.covered, w.at.number = w.at.log.firstCover(w.at.number, sub)
	}
	return w.covered <= until.number
}
