package listen

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// endWait is how long a request without a length is given to show that it has no content.
// After that it is sent on as one that has.
const endWait = 50 * time.Millisecond

// openBody gives the request its content, if it has any, and reports whether that can be read.
// In HTTP/3 only the end of the stream says that there is none.
func (st *quicStream) openBody(req *message.Request) (ok bool) {
	req.Sized = req.Header.Has("Content-Length")
	if req.Sized && st.r.ContentLength == 0 {
		return true
	}
	b := &quicBody{stream: st, expects: req.Header.Lists("Expect", "100-continue")}
	st.body, req.Length = b, st.r.ContentLength
	if !req.Sized {
		req.Length, b.first = message.Unknown, make(chan firstRead, 1)
		var patience <-chan time.Time
		if req.Method != http.MethodGet && req.Method != http.MethodHead {
			patience = time.After(endWait)
		}
		b.allowRead()
		go func(result chan<- firstRead) {
			var first firstRead
			first.n, first.err = io.ReadFull(st.r.Body, first.content[:])
			result <- first
		}(b.first)
		select {
		case first := <-b.first:
			if first.n == 0 {
				st.body, req.Length = nil, 0
				return errors.Is(first.err, io.EOF)
			}
			b.first <- first
		case <-patience:
		}
	}
	req.Body = b
	return true
}

type firstRead struct {
	content [1]byte
	n       int
	err     error
}

// quicBody is an HTTP/3 request's content. It may be read on another goroutine; once Close
// has returned, nothing touches the stream through it.
type quicBody struct {
	stream *quicStream
	// unhurried means a gRPC call that has been accepted, where each side sends when it has
	// something to say.
	unhurried atomic.Bool

	reading sync.Mutex     // guards the two fields below
	first   chan firstRead // unless it has been taken, or was never needed
	expects bool           // the client waits for 100 Continue

	mu     sync.Mutex // keeps a new deadline from undoing Close
	closed bool
}

// allowRead starts the limit on reading anew, and reports whether the body is still open.
func (b *quicBody) allowRead() (open bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
	case b.unhurried.Load():
		_ = b.stream.control.SetReadDeadline(never)
	default:
		_ = b.stream.control.SetReadDeadline(time.Now().Add(b.stream.timeout))
	}
	return !b.closed
}

func (b *quicBody) Read(p []byte) (n int, err error) {
	b.reading.Lock()
	defer b.reading.Unlock()
	if !b.allowRead() {
		return 0, message.ErrClosed
	}
	if b.expects {
		b.expects = false
		b.stream.Inform(&message.Response{Status: http.StatusContinue})
	}
	if b.first == nil {
		n, err = b.stream.r.Body.Read(p)
	} else {
		first := <-b.first
		b.first, n, err = nil, copy(p, first.content[:first.n]), first.err
	}
	if err != nil && !errors.Is(err, io.EOF) && !b.allowRead() {
		err = message.ErrClosed
	}
	return n, err
}

func (b *quicBody) Close() error {
	b.mu.Lock()
	if !b.closed {
		b.closed = true
		_ = b.stream.control.SetReadDeadline(longAgo)
	}
	b.mu.Unlock()
	b.reading.Lock()
	defer b.reading.Unlock()
	if b.first != nil {
		<-b.first
		b.first = nil
	}
	return nil
}

func (*quicBody) Ready() bool { return false }

func (b *quicBody) Trailer() message.Header {
	return message.FromHTTP(b.stream.r.Trailer).EndToEnd(nil)
}
