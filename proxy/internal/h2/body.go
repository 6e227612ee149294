package h2

import (
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// inflow is a window that Larder has given the client.
type inflow struct {
	size, left int
	owed       int // what has been used up, and not yet given back
}

func newInflow(size int) inflow { return inflow{size: size, left: size} }

func (f *inflow) take(n int) bool {
	f.left -= n
	return f.left >= 0
}

// giveBack lets the client send n bytes more. It tells the client once that is worth a
// frame, or the client may be waiting for it.
func (c *Conn) giveBack(id uint32, f *inflow, n int) {
	f.owed += n
	if f.owed > 0 && f.owed >= min(f.size/8, f.left) {
		_ = c.framer.WriteWindowUpdate(id, uint32(f.owed))
		f.left, f.owed = f.left+f.owed, 0
	}
}

// requestBody is the content of a request. It may be read on any goroutine, and is
// guarded by the connection's mu.
type requestBody struct {
	st       *Stream
	inflow   inflow
	buffer   backlog
	received int64
	trailer  message.Header
	expects  bool // the client waits for 100 Continue
	call     bool // it is gRPC

	err          error         // what Read returns once the buffer is empty
	waitingSince time.Duration // zero unless a Read is waiting
}

func (b *requestBody) open(st *Stream) {
	b.st, b.inflow, b.expects = st, newInflow(StreamWindow), st.req.Header.Lists("Expect", "100-continue")
	b.call = strings.HasPrefix(st.req.Header.Get("Content-Type"), "application/grpc")
	if st.req.Length != 0 {
		st.req.Body = b
	}
}

// add takes the data of a frame of the given size, and returns how much it keeps.
func (b *requestBody) add(data []byte, size int) (kept int) {
	b.received += int64(len(data))
	if b.err == nil && len(data) > 0 {
		b.buffer.write(data)
		kept = len(data)
		b.st.conn.earn(1)
		b.st.changed.Broadcast()
	}
	b.st.conn.giveBack(b.st.id, &b.inflow, size-kept)
	return kept
}

// endRequest notes that the client has sent all of its request.
func (st *Stream) endRequest(trailer message.Header) {
	b := &st.body
	st.gotEnd, b.trailer = true, trailer
	switch {
	case b.err != nil:
	case b.received < st.req.Length:
		st.malformed, b.err = true, io.ErrUnexpectedEOF
	default:
		b.err = io.EOF
	}
	if st.sentEnd {
		delete(st.conn.streams, st.id)
	}
	st.changed.Broadcast()
}

func (b *requestBody) Read(p []byte) (n int, err error) {
	st := b.st
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if b.expects && !st.answered && st.err == nil {
		b.expects = false
		c.encoder.begin(http.StatusContinue)
		c.writeBlock(st.id, false)
		c.flush()
	}
	for b.buffer.len == 0 && b.err == nil && st.err == nil {
		b.waitingSince = c.now + 1
		st.changed.Wait()
		b.waitingSince = 0
	}
	n = b.buffer.read(p)
	c.giveBack(0, &c.inflow, n)
	if !st.gotEnd && st.err == nil {
		c.giveBack(st.id, &b.inflow, n)
	}
	switch {
	case b.buffer.len > 0:
	case b.err != nil:
		err = b.err
	default:
		err = st.err
	}
	c.flush()
	return n, err
}

// expire fails a Read that has waited for too long. That is not the client's doing while
// other uploads have all of the connection's window. Nor is it a stall in a gRPC call that
// has been accepted, where each side sends when it has something to say.
func (b *requestBody) expire(before time.Duration) {
	switch st := b.st; {
	case b.waitingSince == 0 || b.err != nil:
	case st.conn.inflow.left == 0 || st.answered && b.call:
		b.waitingSince = st.conn.now + 1
	case b.waitingSince < before:
		b.err = os.ErrDeadlineExceeded
		st.changed.Broadcast()
	}
}

// discard drops what has arrived, and whatever is still to come.
func (b *requestBody) discard() {
	if b.st != nil {
		b.st.conn.giveBack(0, &b.st.conn.inflow, b.buffer.len)
		b.buffer, b.err = backlog{}, message.ErrClosed
		b.st.changed.Broadcast()
	}
}

func (b *requestBody) Close() error {
	c := b.st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	b.discard()
	c.flush()
	return nil
}

func (*requestBody) Ready() bool               { return false }
func (b *requestBody) Trailer() message.Header { return b.trailer }
