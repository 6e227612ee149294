package listen

import (
	"io"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// lastWrite saves a busy connection one system call in three. Package net waits only after
// a read has found nothing, but the next request seldom comes before the response has
// gone. So a small response is held back, and written from within the wait.
//
// That wait is blind to what arrived before it, as from a client that pipelines or has
// closed its side. The reaper therefore ends it, and such a connection gets no other.
type lastWrite struct {
	busy      bool  // the request came in the same tick of the server's clock as the last
	lastTick  int64 // of that clock, plus one
	pipelines bool

	buffer *message.Buffer // nil unless a response is held
	unsent []byte
	send   func() (whole bool) // c.trySendHeld, bound once

	waiting atomic.Bool
	ending  sync.Mutex // held by the reaper while it ends a wait
}

// noteRequest is called when the first byte of a request has come.
func (c *conn) noteRequest() {
	w, tick := &c.last, c.server.clock.Load()+1
	w.busy, w.lastTick = tick == w.lastTick, tick
}

// mayHold reports whether a whole response of some size may be held back.
func (c *conn) mayHold(size int64) bool {
	return c.last.busy && !c.last.pipelines && size < 2*copyBelow && c.keepAlive && c.upload() == nil && c.scheme == "http"
}

// hold takes over a buffer, whose first n bytes are the response.
func (c *conn) hold(buffer *message.Buffer, n int) { c.last.buffer, c.last.unsent = buffer, buffer[:n] }

// writerOf returns where to write a response of some size.
func (c *conn) writerOf(size int64) io.Writer {
	if !c.mayHold(size) {
		return c
	}
	c.holder = holder{c, int(size)}
	return &c.holder
}

// holder is a writer that holds a response back if it comes in one write.
type holder struct {
	*conn
	size int // of the whole response
}

func (h *holder) Write(p []byte) (int, error) {
	if len(p) != h.size {
		h.size = -1
		return h.conn.Write(p)
	}
	buffer := message.GetBuffer()
	h.hold(buffer, copy(buffer[:], p))
	return len(p), nil
}

// sendHeld writes the response that is held, if any, and may then wait for input.
func (c *conn) sendHeld() (ok bool) {
	w := &c.last
	w.pipelines = w.pipelines || c.in.Buffered() > 0
	if w.buffer != nil && !w.pipelines && c.keepAlive {
		if w.send == nil {
			w.send = c.trySendHeld
		}
		w.waiting.Store(true)
		c.raw.WaitAfter(w.send)
		if !w.waiting.Swap(false) {
			w.ending.Lock()
			_ = c.raw.SetReadDeadline(never)
			w.ending.Unlock()
			w.pipelines = !c.raw.Quiet()
		}
	}
	if w.buffer == nil {
		return true
	}
	defer w.drop()
	_, err := c.Write(w.unsent)
	return err == nil
}

func (c *conn) trySendHeld() (whole bool) {
	w := &c.last
	n, _ := c.raw.TryWrite(w.unsent) // an error comes again with the rest
	w.unsent = w.unsent[n:]
	if len(w.unsent) > 0 {
		return false
	}
	w.drop()
	return true
}

func (w *lastWrite) drop() {
	w.buffer.Release()
	w.buffer, w.unsent = nil, nil
}

// visit ends a wait that is in progress. The reaper calls it on each of its rounds.
func (w *lastWrite) visit(c *conn) {
	if !w.waiting.Load() {
		return
	}
	w.ending.Lock()
	defer w.ending.Unlock()
	if w.waiting.Swap(false) {
		_ = c.raw.SetReadDeadline(longAgo)
	}
}
