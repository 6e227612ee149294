package h2

import (
	"io"
	"net/http"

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

// bodySource is the message.UploadSource of a request. The connection's mu guards it.
type bodySource struct {
	st       *Stream // nil if the request ended with its header
	inflow   inflow
	buffer   backlog
	received int64
	trailer  message.Header
	err      error // what Read returns once the buffer is empty
}

// openBody prepares a stream for the frames that follow its header.
func (st *Stream) openBody() {
	st.body = bodySource{st: st, inflow: newInflow(StreamWindow)}
	if st.req.Length != 0 {
		st.upload = new(message.Upload)
		st.upload.Open(&st.req, &st.body)
	}
}

// add takes the data of a frame whose size includes any padding, and returns how many bytes it keeps.
func (b *bodySource) add(data []byte, size int) (kept int) {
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
	if b.err == nil {
		b.err = io.EOF
		st.malformed = st.malformed || b.received < st.req.Length // RFC 9113 section 8.1.1
	}
	if st.sentEnd {
		delete(st.conn.streams, st.id)
	}
	st.changed.Broadcast()
}

func (b *bodySource) Read(p []byte) (n int, err error) {
	st := b.st
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for b.buffer.len == 0 && b.err == nil && st.err == nil {
		st.changed.Wait()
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

// discard drops what has arrived, and whatever is still to come.
func (b *bodySource) discard() {
	if b.st != nil {
		b.st.conn.giveBack(0, &b.st.conn.inflow, b.buffer.len)
		b.buffer, b.err = backlog{}, message.ErrClosed
		b.st.changed.Broadcast()
	}
}

func (b *bodySource) Trailer() message.Header { return b.trailer }

func (b *bodySource) Continue() {
	st := b.st
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if !st.answered && st.err == nil {
		c.encoder.begin(http.StatusContinue)
		c.writeBlock(st.id, false)
		c.flush()
	}
}

func (b *bodySource) Interrupt() {
	c := b.st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	b.discard()
	c.flushLater()
}

// openUploads returns the bodies of the requests that are being served.
func (c *Conn) openUploads() (uploads []*message.Upload) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, st := range c.streams {
		if st.upload == nil {
			continue
		}
		// A client cannot send while its other uploads hold all of the connection's window.
		if c.inflow.left == 0 {
			st.upload.NoteProgress()
		}
		uploads = append(uploads, st.upload)
	}
	return uploads
}
