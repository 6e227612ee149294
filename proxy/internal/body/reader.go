package body

import (
	"context"
	"errors"
	"io"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Why a spool has no reader, or no bytes, to give.
var (
	ErrTooLate    = errors.New("the start of the body is gone, or the body has ended")
	ErrTooMany    = errors.New("the body has too many readers")
	ErrLeftBehind = errors.New("the reader fell too far behind a body that is not stored")
)

// Reader reads a Spool from its start. It is a message.Body.
type Reader struct {
	spool *Spool

	// These are guarded by spool.mu.
	index       int // in spool.readers
	offset      int64
	interrupted bool
	closed      bool
}

// NewReader adds a reader, unless there are limit of them already. It takes none
// after the end: a client may have the whole body by then, and be asking anew.
func (s *Spool) NewReader(limit int) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.sliding() || s.err != nil:
		return nil, ErrTooLate
	case len(s.readers) >= limit:
		return nil, ErrTooMany
	}
	r := &Reader{spool: s, index: len(s.readers)}
	s.readers = append(s.readers, r)
	return r, nil
}

// Readers is how many readers are open.
func (s *Spool) Readers() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.readers)
}

func (r *Reader) Read(p []byte) (n int, err error) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	for !r.ready() {
		s.more.Wait()
	}
	switch {
	case r.interrupted:
		return 0, message.ErrClosed
	case r.offset < s.base:
		return 0, ErrLeftBehind
	case r.offset < s.visible:
		chunk := s.chunks.list[(r.offset-s.base)/s.chunkSize()][r.offset%s.chunkSize():]
		n = copy(p, chunk[:min(int64(len(chunk)), s.visible-r.offset)])
	}
	r.offset += int64(n)
	s.demand.Signal()
	if r.offset == s.visible {
		err = s.err
	}
	return n, err
}

func (r *Reader) ready() bool {
	return r.interrupted || r.offset < r.spool.visible || r.spool.err != nil
}

// Ready implements message.Body.
func (r *Reader) Ready() bool {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	return r.ready()
}

// AwaitLength waits for the body to be complete. It returns an obstacle as soon as
// the body will not be kept whole, or ctx ends.
func (r *Reader) AwaitLength(ctx context.Context) (length int64, obstacle vocab.Reason) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	pending := func() bool { return !r.interrupted && !s.sliding() && s.err == nil && ctx.Err() == nil }
	if pending() {
		defer context.AfterFunc(ctx, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.more.Broadcast()
		})()
	}
	for pending() {
		s.more.Wait()
	}
	if !s.sliding() && !errors.Is(s.err, io.EOF) {
		return 0, vocab.Truncated
	}
	return s.size, s.obstacle
}

// Trailer implements message.Body.
func (r *Reader) Trailer() message.Header { return r.spool.trailer }

// Interrupt makes this and all later reads fail. Unlike Close, it keeps the
// reader's place at the spool.
func (r *Reader) Interrupt() {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	r.interrupted = true
	r.spool.more.Broadcast()
}

// Close implements message.Body.
func (r *Reader) Close() error {
	s := r.spool
	s.mu.Lock()
	if r.closed {
		s.mu.Unlock()
		return nil
	}
	r.closed, r.interrupted = true, true
	last := len(s.readers) - 1
	s.readers[r.index], s.readers[last].index = s.readers[last], r.index
	s.readers[last], s.readers = nil, s.readers[:last]
	if s.sliding() && s.err == nil && last == 0 {
		s.owner.Abandon()
	}
	s.more.Broadcast()
	s.demand.Signal()
	s.unlockAfterLeaving()
	return nil
}
