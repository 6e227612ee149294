package store

import "sync"

// SmallBody is the size up to which a body outside the cache counts as a
// connection's buffer and needs no Loan.
const SmallBody = 64 << 10

// Loan charges a large body to the budget while it is outside the cache: still
// arriving, or evicted while slow clients read it. The cache shrinks by as
// much. The methods of a nil Loan do nothing.
type Loan struct {
	store *Store

	mu      sync.Mutex
	size    int64
	readers int
	stored  int // responses in the cache that have this body
}

// Lend returns a Loan of no bytes, with the caller as its one reader.
func (s *Store) Lend() *Loan { return &Loan{store: s, readers: 1} }

// Grow makes room for a body of the given size, or returns false. Bodies in
// flight may take any free memory, but push out only a quarter of the cache.
func (l *Loan) Grow(size int64) bool {
	s := l.store
	s.mu.Lock()
	defer s.mu.Unlock()
	lent := s.lent.Load() + size - l.size
	if lent > max(s.budget/4, s.maxObject+SmallBody) && lent+s.bytes() > s.budget {
		return false
	}
	l.change(func() { l.size = size })
	s.balance()
	return true
}

// Resize corrects the size without asking for room.
func (l *Loan) Resize(size int64) { l.change(func() { l.size = size }) }

// Acquire adds a reader, who must call Release.
func (l *Loan) Acquire() { l.change(func() { l.readers++ }) }

// Release removes a reader.
func (l *Loan) Release() { l.change(func() { l.readers-- }) }

func (l *Loan) countStored(delta int) { l.change(func() { l.stored += delta }) }

// change is the one place where Store.lent moves.
func (l *Loan) change(edit func()) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.outside()
	edit()
	if delta := l.outside() - before; delta != 0 {
		l.store.lent.Add(delta)
	}
}

func (l *Loan) outside() int64 {
	if l.readers > 0 && l.stored == 0 {
		return l.size
	}
	return 0
}

// Adopt gives a response that was made elsewhere the Loan that its body needs.
func (s *Store) Adopt(r *Response) *Response {
	if len(r.Body) > SmallBody {
		r.Loan = &Loan{store: s, size: int64(cap(r.Body))}
	}
	return r.Compact()
}
