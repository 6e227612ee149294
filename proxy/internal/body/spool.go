package body

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Spool holds a body while it arrives. One writer appends; any number of readers
// copy from it, each at its own pace.
//
// A spool whose body will not be stored slides: it takes no new readers, keeps
// pace with the fastest, and drops what all have read. When the gap to the slowest
// outgrows the memory allowed, the writer waits a little, and then leaves that
// reader behind.
type Spool struct {
	opts SpoolOptions

	// These are the writer's alone.
	length   int64 // as announced, or message.Unknown
	admit    Admission
	waited   time.Duration // for the slowest readers, in all
	admitted int64         // the size up to which admit has agreed

	mu           sync.Mutex // guards the fields below; the writer may read them without it
	more, demand sync.Cond  // readers wait on more, and the writer on demand

	chunks        *chunks
	base          int64 // the offset of the first chunk that is left
	size, visible int64 // the bytes that have arrived, and those that readers may have
	readers       []*Reader
	obstacle      vocab.Reason // why the spool slides, if it does
	closed        bool         // the writer has gone
	err           error        // what readers get after the visible bytes
	trailer       message.Header
}

// SpoolOptions configure a Spool.
type SpoolOptions struct {
	// MaxSize is the largest body that may be stored.
	MaxSize int64
	// OnAbandon is called when a sliding spool has lost its last reader. It must
	// not call the spool.
	OnAbandon func()
	// OnIdle is called once, when the writer and every reader have closed.
	OnIdle func()
}

// Admission reports whether the cache would store the body if it had this size.
type Admission func(size int64) bool

// minGap is how far a reader may always lag if there is memory, in chunks. At
// 16 MiB it is above what socket buffers swallow, which makes a stalled client
// look fast at first.
const minGap = 256

// patience is how long, in all, the readers of a sliding spool wait for slower ones
// when there is no memory for the gap between them.
const patience = time.Second

var errTooLong = errors.New("the body is longer than its stated length")

// NewSpool returns an empty spool. Its writer must call Close.
func (m *Memory) NewSpool(opts SpoolOptions) *Spool {
	s := &Spool{opts: opts, chunks: newChunks(m), length: message.Unknown}
	s.more.L, s.demand.L = &s.mu, &s.mu
	return s
}

func (s *Spool) sliding() bool { return s.obstacle != vocab.None }

func (s *Spool) chunkSize() int64 { return s.chunks.memory.chunkSize }

// Expect announces the body's length, which may be message.Unknown, and returns
// what stands in the way of storing it. No memory is taken before bytes arrive.
func (s *Spool) Expect(length int64, admit Admission) (obstacle vocab.Reason) {
	s.length, s.admit = length, admit
	return s.askForRoom(length, length)
}

// askForRoom asks for room for size bytes of a body that may reach likely bytes.
func (s *Spool) askForRoom(size, likely int64) (obstacle vocab.Reason) {
	if size <= s.chunkSize() {
		return vocab.None
	}
	if size > s.admitted {
		if !s.admit(min(likely, s.opts.MaxSize)) {
			return vocab.NotAdmitted
		}
		s.admitted = likely
	}
	return s.chunks.memory.promise(s.chunks, size)
}

// Receive appends what one Read of src gives, and returns what stands in the way
// of storing a body of this size. Readers see the last bytes only after Complete.
func (s *Spool) Receive(src io.Reader) (obstacle vocab.Reason, err error) {
	if s.size == s.length { // only the end is still to come
		n, err := src.Read(make([]byte, 1))
		if n > 0 {
			err = errTooLong
		}
		return vocab.None, err
	}
	if s.size == s.base+s.capacity() {
		obstacle = s.grow()
	}
	n, err := src.Read(s.chunks.list[len(s.chunks.list)-1][s.size%s.chunkSize():])

	s.mu.Lock()
	defer s.mu.Unlock()
	s.size += int64(n)
	if errors.Is(err, io.EOF) && s.size < s.length {
		err = io.ErrUnexpectedEOF
	}
	if !errors.Is(err, io.EOF) && s.size != s.length {
		s.visible = s.size
		s.more.Broadcast()
	}
	if s.size > s.opts.MaxSize {
		obstacle = vocab.TooLarge
	}
	return obstacle, err
}

// Received is how many bytes have arrived. Only the writer may ask.
func (s *Spool) Received() int64 { return s.size }

// capacity is how much the chunks have room for, if all are of full size.
func (s *Spool) capacity() int64 { return int64(len(s.chunks.list)) * s.chunkSize() }

// grow adds a chunk. It does so even in spite of an obstacle: readers need the
// bytes whether or not they are stored.
func (s *Spool) grow() (obstacle vocab.Reason) {
	left := s.length - s.size
	if s.length == message.Unknown {
		left = s.chunkSize()
		if size := s.capacity() + left; !s.sliding() {
			obstacle = s.askForRoom(size, 2*s.capacity()) // so that admit is asked only as the size doubles
		}
	}
	s.mu.Lock()
	s.chunks.grow(left)
	s.mu.Unlock()
	if inFlight, _ := s.chunks.charge(); inFlight > 0 {
		s.chunks.memory.budget.Balance()
	}
	return obstacle
}

// Slide gives up on keeping the whole body, and returns the number of readers.
func (s *Spool) Slide(obstacle vocab.Reason) (readers int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.obstacle = obstacle
	s.chunks.account(func() { s.chunks.promised = 0 })
	s.more.Broadcast()
	return len(s.readers)
}

// AwaitDemand blocks a sliding spool's writer until some reader has nearly caught
// up, and makes room. It returns false if no reader is left.
func (s *Spool) AwaitDemand() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.sliding() {
		fastest, slowest := int64(-1), s.size
		for _, r := range s.readers {
			if r.offset >= s.base {
				fastest, slowest = max(fastest, r.offset), min(slowest, r.offset)
			}
		}
		if fastest < 0 {
			return false
		}
		s.dropBefore(slowest)
		switch {
		case s.visible-fastest >= s.chunkSize()/2: // even the fastest has enough to go on with
			s.demand.Wait()
		case s.affordsGap():
			return true
		case s.waited < patience:
			s.awaitSlowest()
		default:
			s.dropBefore(min(fastest, s.base+2*s.chunkSize()))
			return true
		}
	}
	return true
}

// awaitSlowest waits until a reader moves, or patience runs out.
func (s *Spool) awaitSlowest() {
	began := time.Now()
	defer time.AfterFunc(patience-s.waited, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.demand.Signal()
	}).Stop()
	s.demand.Wait()
	s.waited += time.Since(began)
}

// affordsGap reports whether the chunks between the slowest reader and the writer
// may stay. The two that a single reader needs always may.
func (s *Spool) affordsGap() bool {
	gap := s.capacity()
	return gap <= 2*s.chunkSize() ||
		gap <= max(s.opts.MaxSize, minGap*s.chunkSize()) && s.chunks.memory.budget.Affords(gap, 0)
}

func (s *Spool) dropBefore(offset int64) {
	for len(s.chunks.list) > 0 && s.base+s.chunkSize() <= offset {
		s.chunks.dropFirst()
		s.base += s.chunkSize()
	}
}

// Seal returns the body of a spool that has received all of it and is not
// sliding. The caller must release it.
func (s *Spool) Seal() Body {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.chunks.seal(s.size)
}

// Complete lets readers have the last bytes and a clean end.
func (s *Spool) Complete(trailer message.Header) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.visible, s.trailer, s.err = s.size, trailer, io.EOF
	s.more.Broadcast()
}

// Close is the writer's last call. A body that is not complete has broken off.
func (s *Spool) Close() {
	s.mu.Lock()
	s.closed = true
	if s.err == nil {
		s.err = io.ErrUnexpectedEOF
	}
	s.more.Broadcast()
	s.unlockAfterLeaving()
}

// unlockAfterLeaving releases s.mu, and the spool too if nobody uses it any more.
func (s *Spool) unlockAfterLeaving() {
	idle := s.closed && len(s.readers) == 0
	s.mu.Unlock()
	if idle {
		s.chunks.release()
		s.opts.OnIdle()
	}
}
