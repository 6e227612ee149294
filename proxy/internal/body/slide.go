package body

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// minGap is how far a reader may always lag if there is memory, in chunks. At
// 16 MiB it is above what socket buffers swallow, which makes a stalled client
// look fast at first.
const minGap = 256

// maxStall is how long, in all, the readers of a sliding spool wait for slower ones
// when there is no memory for the gap between them.
const maxStall = time.Second

// Slide gives up on keeping the whole body, and returns the number of readers.
func (s *Spool) Slide(obstacle vocab.Reason) (readers int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.obstacle = obstacle
	s.setSpooled(0)
	s.chunks.account(func() { s.chunks.promised, s.chunks.slides = 0, true })
	s.more.Broadcast()
	return len(s.readers)
}

// Cancel makes AwaitDemand return false from now on, so that a reader that has stopped reading
// cannot keep the writer waiting. Any goroutine may call it.
func (s *Spool) Cancel() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cancelled = true
	s.demand.Signal()
}

// AwaitDemand blocks a sliding spool's writer until some reader has nearly caught
// up, and makes room. It returns false if no reader is left, or after Cancel.
func (s *Spool) AwaitDemand() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.sliding() && !s.cancelled {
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
		case s.visible-fastest >= s.chunkSize()/2: // Even the fastest reader still has bytes to read.
			s.demand.Wait()
		case s.affordsGap():
			return true
		case s.waited < maxStall:
			s.awaitSlowest()
		default:
			s.dropBefore(min(fastest, s.base+2*s.chunkSize()))
			return true
		}
	}
	return !s.cancelled
}

// awaitSlowest waits until a reader moves, or maxStall runs out.
func (s *Spool) awaitSlowest() {
	began := time.Now()
	defer time.AfterFunc(maxStall-s.waited, func() {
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
		gap <= max(s.maxSize, minGap*s.chunkSize()) && s.chunks.memory.budget.Affords(gap, 0)
}

func (s *Spool) dropBefore(offset int64) {
	for len(s.chunks.list) > 0 && s.base+s.chunkSize() <= offset {
		s.chunks.dropFirst()
		s.base += s.chunkSize()
	}
}
