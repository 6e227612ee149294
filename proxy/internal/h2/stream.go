package h2

import (
	"context"
	"errors"
	"io"
	"strconv"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// maxInline is the largest body that the reading goroutine sends itself.
const maxInline = 64 << 10

// Stream is one request, and where its answer goes. It implements listen.Client.
type Stream struct {
	conn    *Conn
	changed sync.Cond // on the connection's mu; signals room to send, content to read, or a reset

	// These hold the request's header, and are reused if the stream is.
	fields message.Header
	text   []byte

	exchange
}

// exchange is the part of a Stream that starts afresh with each request.
type exchange struct {
	id      uint32
	req     message.Request
	upload  *message.Upload // nil if the request has no body
	problem Problem
	head    bool // the method is HEAD
	// detached means that the handler's goroutine is not the one that reads. Only that
	// goroutine sets it, and before any other knows of the stream.
	detached bool

	// The connection's mu guards the rest.
	body            bodySource
	outflow         int64
	answered        bool
	gotEnd, sentEnd bool
	malformed       bool // the stream ends in a reset, even after a response
	opened          time.Duration
	stalled         bool // the stream waits for its own window
	starvation      starvation
	err             error           // set once the stream has been reset, or its connection has ended
	ctx             context.Context //nolint:containedctx // WillWait returns it
	cancel          context.CancelFunc
}

// detach has a new goroutine take over the reading, because this one is about to wait.
func (st *Stream) detach() {
	if st.detached {
		return
	}
	st.detached = true
	if st.err == nil {
		st.conn.streams[st.id] = st
	}
	go st.conn.read()
}

// WillWait lets the connection read on without the calling goroutine, and returns a
// context that ends when the stream does.
func (st *Stream) WillWait() context.Context {
	st.conn.mu.Lock()
	defer st.conn.mu.Unlock()
	st.detach()
	if st.ctx == nil {
		st.ctx, st.cancel = context.WithCancel(context.Background())
		if st.err != nil {
			st.cancel()
		}
	}
	return st.ctx
}

// Answered reports whether a final response has begun.
func (st *Stream) Answered() bool {
	st.conn.mu.Lock()
	defer st.conn.mu.Unlock()
	return st.answered
}

// Inform sends a 1xx response.
func (st *Stream) Inform(res *message.Response) {
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.awaitTurn(false) == nil && !st.answered {
		c.encoder.begin(res.Status)
		c.encoder.addAll(res.Header)
		c.writeBlock(st.id, false)
		c.flush()
	}
}

// Send writes a complete response.
func (st *Stream) Send(head message.Head, extra message.Header, content message.Content) error {
	c := st.conn
	length := content.Len()
	if st.head {
		length = 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	st.answered = true
	st.upload.NoteAnswer()
	if length > maxInline {
		st.detach()
	}
	err := st.awaitTurn(false)
	if err != nil {
		return err
	}
	c.encoder.begin(head.Status())
	for f := range head.Fields {
		c.encoder.add(f)
	}
	c.encoder.addAll(extra)
	c.writeBlock(st.id, st.ends(length == 0))
	for offset := int64(0); offset < length && err == nil; {
		chunk := content.At(offset)
		offset += int64(len(chunk))
		err = st.writeData(chunk, offset == length)
	}
	return err
}

// Stream writes a response as its body arrives, and returns the bytes of content sent.
// If the body fails, the stream is left without its end, and so is reset.
func (st *Stream) Stream(res *message.Response, extra message.Header) (written int64, err error) {
	body := res.Body
	if st.head {
		body = nil
	}
	if err := st.writeHeader(res, extra, body == nil); err != nil || body == nil {
		return 0, err
	}
	buf := message.GetBuffer()
	defer buf.Release()
	for {
		if !body.Ready() {
			st.beforeWaiting()
		}
		n, readErr := body.Read(buf[:])
		whole := errors.Is(readErr, io.EOF)
		var trailer message.Header
		if whole {
			trailer = body.Trailer()
		}
		if err := st.writeContent(buf[:n], whole, trailer); err != nil {
			return written, err
		}
		written += int64(n)
		if whole {
			return written, nil
		}
		if readErr != nil {
			return written, readErr
		}
	}
}

func (st *Stream) beforeWaiting() {
	st.conn.mu.Lock()
	defer st.conn.mu.Unlock()
	st.detach()
	st.conn.flush()
}

func (st *Stream) writeHeader(res *message.Response, extra message.Header, last bool) error {
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	st.answered = true
	st.upload.NoteAnswer()
	if !last && (res.Length == message.Unknown || res.Length > maxInline) {
		st.detach()
	}
	if err := st.awaitTurn(false); err != nil {
		return err
	}
	c.encoder.begin(res.Status)
	c.encoder.addAll(res.Header)
	if res.Length != message.Unknown && !message.Bodiless(res.Status) {
		c.encoder.add(message.Field{Name: "Content-Length", Value: strconv.FormatInt(res.Length, 10)})
	}
	c.encoder.addAll(extra)
	c.writeBlock(st.id, st.ends(last))
	return nil
}

// writeContent writes a part of a body, and after the last its trailer.
func (st *Stream) writeContent(p []byte, last bool, trailer message.Header) (err error) {
	c := st.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if ends := last && len(trailer) == 0; len(p) > 0 || ends {
		err = st.writeData(p, ends)
	}
	if err == nil && len(trailer) > 0 {
		err = st.awaitTurn(false)
		if err == nil {
			c.encoder.beginTrailer(trailer[0])
			c.encoder.addAll(trailer[1:])
			c.writeBlock(st.id, st.ends(true))
		}
	}
	if st.detached {
		c.flush()
	}
	return err
}

// ends reports whether a response's last frame ends the stream, and takes note if so.
// The stream stops counting towards MaxStreams before the client can learn that it has ended.
func (st *Stream) ends(last bool) bool {
	if !last || st.malformed {
		return false
	}
	st.conn.allowResets(1)
	st.sentEnd = true
	if st.gotEnd && st.detached {
		delete(st.conn.streams, st.id)
	}
	return true
}

// writeData queues p in frames as the windows allow. It gives up mu while it waits.
func (st *Stream) writeData(p []byte, last bool) error {
	c := st.conn
	for more := true; more; more = len(p) > 0 {
		if err := st.awaitTurn(len(p) > 0); err != nil {
			return err
		}
		n := max(min(int64(len(p)), maxFrame, st.outflow, c.outflow), 0)
		st.outflow, c.outflow = st.outflow-n, c.outflow-n
		c.writeData(st.id, p[:n], st.ends(last && n == int64(len(p))))
		p = p[n:]
		st.starvation.feed(n)
		c.starvation.feed(n)
		st.upload.NoteProgress() // a client that is taking its response has not stalled
	}
	return nil
}
