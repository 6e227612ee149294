package body

import (
	"cmp"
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
	mu           sync.Mutex // guards the fields of transfer, where they do not say otherwise
	more, demand sync.Cond  // readers wait on more, and the writer on demand

	transfer
}

// transfer is the part of a Spool that starts afresh with each body.
type transfer struct {
	owner   Owner
	maxSize int64 // of a body that may be stored

	// Only the writer uses these three. It may also read the other fields without the lock.
	length   int64         // as announced, or message.Unknown
	waited   time.Duration // how long the writer has waited for the slowest readers, in all
	admitted int64         // the size up to which the owner has admitted the body

	chunks        *chunks
	base          int64 // the offset of the first chunk that is left
	size, visible int64 // the bytes that have arrived, and those that readers may have
	spooled       int64 // its part of Memory.Spooled
	readers       []*Reader
	obstacle      vocab.Reason // why the spool slides, if it does
	cancelled     bool         // the writer is to wait for no reader
	closed        bool         // the writer has gone
	err           error        // what readers get after the visible bytes
	cause         error        // what Close makes err, if the writer knows why the body has broken off
	trailer       message.Header
}

// Owner is whoever a Spool receives a body for.
type Owner interface {
	// Admits reports whether the cache would store the body if it had this size.
	Admits(size int64) bool
	// Abandon is called when a sliding spool has lost its last reader. It must not call
	// the spool.
	Abandon()
}

var errTooLong = errors.New("the body is longer than its stated length")

// Start readies a spool for a body, of which maxSize bytes may be stored. Its writer must
// call Close. A spool may start again once the writer and every reader have closed.
func (s *Spool) Start(m *Memory, maxSize int64, owner Owner) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.chunks
	if c == nil {
		s.more.L, s.demand.L = &s.mu, &s.mu
	}
	if c == nil || c.sealed || cap(c.list) > 1 {
		c = newChunks(m)
	} else {
		*c = chunks{memory: m, refs: 1, list: c.list[:0]}
	}
	s.transfer = transfer{owner: owner, maxSize: maxSize, length: message.Unknown, chunks: c, readers: s.readers}
}

func (s *Spool) sliding() bool { return s.obstacle != vocab.None }

func (s *Spool) chunkSize() int64 { return s.chunks.memory.chunkSize }

// Expect announces the body's length, which may be message.Unknown, and returns
// what stands in the way of storing it. No memory is taken before bytes arrive.
func (s *Spool) Expect(length int64) (obstacle vocab.Reason) {
	s.length = length
	obstacle = s.askForRoom(length, length)
	if obstacle == vocab.None && length > s.chunkSize() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.setSpooled(length)
	}
	return obstacle
}

func (s *Spool) setSpooled(bytes int64) {
	if bytes != s.spooled {
		s.chunks.memory.spooled.Add(bytes - s.spooled)
		s.spooled = bytes
	}
}

// askForRoom asks for room for size bytes of a body that may reach likely bytes.
func (s *Spool) askForRoom(size, likely int64) (obstacle vocab.Reason) {
	if size <= s.chunkSize() {
		return vocab.None
	}
	if size > s.admitted {
		if !s.owner.Admits(min(likely, s.maxSize)) {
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
	if s.size > s.maxSize {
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
			obstacle = s.askForRoom(size, 2*s.capacity()) // Asking for twice the capacity means that the owner is asked only as the size doubles.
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

// SetCause says which error readers get from a body that has broken off, once the spool is closed.
func (s *Spool) SetCause(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cause = err
}

// Close is the writer's last call. A body that is not complete has broken off.
func (s *Spool) Close() {
	s.mu.Lock()
	s.closed = true
	if s.err == nil {
		s.err = cmp.Or(s.cause, io.ErrUnexpectedEOF)
	}
	s.more.Broadcast()
	s.unlockAfterLeaving()
}

// unlockAfterLeaving releases s.mu, and the memory too if nobody uses it any more.
func (s *Spool) unlockAfterLeaving() {
	idle := s.closed && len(s.readers) == 0
	if idle {
		s.setSpooled(0)
	}
	s.mu.Unlock()
	if idle {
		s.chunks.release()
	}
}
