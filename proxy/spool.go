package proxy

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// spool holds a fill's body while it arrives. One writer appends; any number of
// readers copy from it, each at its own pace.
//
// A body that turns out too large to store makes the spool slide: it takes no
// new readers, keeps pace with the fastest, and drops what all have read. When
// the gap to the slowest outgrows the memory allowed, that reader is left behind.
type spool struct {
	store     *store.Store
	maxObject int64
	abandon   func() // called when a sliding spool has lost its last reader

	mu           sync.Mutex
	more, demand sync.Cond // readers wait on more, the writer on demand

	flat          []byte            // the body, if its length is known or it is whole
	chunks        []*message.Buffer // or else its parts, from offset base
	base          int64
	size, visible int64
	loan          *store.Loan

	readers         map[*spoolReader]struct{}
	sliding, closed bool // closed: the writer has gone
	err             error
	trailer         message.Header
}

const (
	chunkSize = int64(len(message.Buffer{}))
	// minGap is how far a reader may always lag if there is memory. It is above
	// what socket buffers swallow, which makes a stalled client look fast at first.
	minGap = 16 << 20
)

var errLeftBehind = errors.New("the reader fell too far behind a response that is not stored")

func (s *spool) init(st *store.Store, maxObject int64, abandon func()) {
	s.store, s.maxObject, s.abandon = st, maxObject, abandon
	s.more.L, s.demand.L, s.readers = &s.mu, &s.mu, map[*spoolReader]struct{}{}
}

// afford reports whether the budget has room for the spool to hold size bytes.
func (s *spool) afford(size int64) bool {
	if size <= store.SmallBody {
		return true
	}
	if s.loan == nil {
		s.loan = s.store.Lend()
	}
	return s.loan.Grow(size)
}

// expect sets memory aside for a body of the given length, if it is known.
func (s *spool) expect(length int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if length == message.Unknown {
		return true
	}
	if !s.afford(length) {
		return false
	}
	s.flat = slices.Grow([]byte{}, int(length)) // its capacity is what the allocator really gave
	return true
}

// write appends p, and lets readers see it if show is set. It returns what
// stands in the way of storing a body of this size, if anything.
func (s *spool) write(p []byte, show bool) (obstacle vocab.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.flat != nil {
		s.flat = append(s.flat, p...)
		s.size += int64(len(p))
		p = nil
	}
	for len(p) > 0 {
		if s.size == s.base+s.held() {
			s.chunks = append(s.chunks, message.GetBuffer())
			if !s.sliding && !s.afford(s.held()) {
				obstacle = vocab.NoMemory
			}
		}
		n := copy(s.chunks[len(s.chunks)-1][s.size%chunkSize:], p)
		s.size, p = s.size+int64(n), p[n:]
	}
	if show {
		s.visible = s.size
		s.more.Broadcast()
	}
	if s.size > s.maxObject {
		return vocab.TooLarge
	}
	return obstacle
}

func (s *spool) held() int64 { return int64(len(s.chunks)) * chunkSize }

// slide gives up on keeping the whole body.
func (s *spool) slide() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sliding = true
	s.more.Broadcast()
}

// awaitDemand blocks a sliding spool's writer until some reader has nearly
// caught up, and makes room. It returns false if no reader is left.
func (s *spool) awaitDemand() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.sliding {
		fastest, slowest := int64(-1), s.size
		for r := range s.readers {
			if r.offset >= s.base {
				fastest, slowest = max(fastest, r.offset), min(slowest, r.offset)
			}
		}
		if fastest < 0 {
			return false
		}
		s.dropBefore(slowest)
		if s.size-fastest < chunkSize {
			if s.held() > max(s.maxObject, minGap) || !s.afford(s.held()) {
				s.dropBefore(min(fastest, s.base+2*chunkSize))
			}
			break
		}
		s.demand.Wait()
	}
	return true
}

func (s *spool) dropBefore(offset int64) {
	for len(s.chunks) > 0 && s.base+chunkSize <= offset {
		s.chunks[0].Release()
		s.chunks[0], s.chunks, s.base = nil, s.chunks[1:], s.base+chunkSize
		s.loan.Resize(s.held())
	}
}

// whole returns the complete body in one piece, and its loan if it needs one.
func (s *spool) whole() ([]byte, *store.Loan) {
	flat := s.flat // only the writer changes these, so the copy needs no lock
	if flat == nil {
		flat = slices.Grow([]byte{}, int(s.size))
		for _, chunk := range s.chunks {
			flat = append(flat, chunk[:min(chunkSize, s.size-int64(len(flat)))]...)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, chunk := range s.chunks {
		chunk.Release()
	}
	s.flat, s.chunks = flat, nil
	s.loan.Resize(int64(cap(s.flat)))
	return s.flat, s.loan
}

// complete lets readers have the last bytes and a clean end.
func (s *spool) complete(trailer message.Header) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.visible, s.trailer, s.err = s.size, trailer, io.EOF
	s.more.Broadcast()
}

// end is the writer's last call. A body that is not complete has broken off.
func (s *spool) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed = true; s.err == nil {
		s.err = io.ErrUnexpectedEOF
	}
	s.more.Broadcast()
	s.releaseIfUnused()
}

func (s *spool) releaseIfUnused() {
	if s.closed && len(s.readers) == 0 {
		s.dropBefore(s.base + s.held())
		s.loan.Release()
		s.flat, s.loan = nil, nil
	}
}

// attach returns a reader from the start of the body, or nil if there are
// already limit waiters beside the first. It returns false if the start is gone, or
// the body has ended: a client may have it already, and be asking anew.
func (s *spool) attach(limit int) (*spoolReader, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sliding || s.err != nil {
		return nil, false
	}
	if len(s.readers) > limit {
		return nil, true
	}
	r := &spoolReader{spool: s}
	s.readers[r] = struct{}{}
	return r, true
}

// spoolReader is a message.Body. Close may be called from any goroutine, and
// interrupts a Read.
type spoolReader struct {
	spool  *spool
	offset int64 // guarded by spool.mu, like closed
	closed bool
}

func (r *spoolReader) Read(p []byte) (n int, err error) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	for !r.ready() {
		s.more.Wait()
	}
	switch {
	case r.closed:
		return 0, context.Canceled
	case r.offset < s.base:
		return 0, errLeftBehind
	case r.offset == s.visible:
	case s.flat != nil:
		n = copy(p, s.flat[r.offset:s.visible])
	default:
		chunk := s.chunks[(r.offset-s.base)/chunkSize][r.offset%chunkSize:]
		n = copy(p, chunk[:min(int64(len(chunk)), s.visible-r.offset)])
	}
	r.offset += int64(n)
	s.demand.Signal()
	if r.offset == s.visible {
		err = s.err
	}
	return n, err
}

func (r *spoolReader) ready() bool {
	return r.closed || r.offset < r.spool.visible || r.spool.err != nil
}

func (r *spoolReader) Ready() bool {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	return r.ready()
}

// awaitLength waits for the body to end, and returns false if it will not be
// kept whole.
func (r *spoolReader) awaitLength() (int64, bool) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	for !r.closed && !s.sliding && s.err == nil {
		s.more.Wait()
	}
	return s.size, !s.sliding && errors.Is(s.err, io.EOF)
}

func (r *spoolReader) Trailer() message.Header { return r.spool.trailer }

func (r *spoolReader) Close() error {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.closed {
		return nil
	}
	r.closed = true
	delete(s.readers, r)
	if s.sliding && len(s.readers) == 0 {
		s.abandon()
	}
	s.more.Broadcast()
	s.demand.Signal()
	s.releaseIfUnused()
	return nil
}
