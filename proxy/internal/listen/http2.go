package listen

import (
	"context"
	"crypto/tls"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// serveHTTP2 has net/http serve a connection that chose HTTP/2, and returns
// when it is closed. Each connection has a server of its own, so that draining
// can send it GOAWAY while new connections are still accepted.
func (s *Server) serveHTTP2(secure *tls.Conn, c *conn) {
	closed := make(chan struct{})
	server := &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.serveStream(w, r, c) }),
		ReadHeaderTimeout: s.opts.HeaderTimeout,
		IdleTimeout:       s.opts.IdleTimeout,
		MaxHeaderBytes:    maxHead,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: s.opts.ClientTimeout},
		ErrorLog:          stdlog.New(io.Discard, "", 0),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(closed)
			}
		},

		DisableGeneralOptionsHandler: true,
	}
	_ = server.Serve(&lone{conn: secure}) // returns at the second Accept
	select {
	case <-closed:
		return
	case <-s.draining:
	}
	// Shutdown reaches only a connection that has begun, and leaves a new one
	// time for its first request.
	for stop := time.Tick(shutdownGrace); ; {
		select {
		case <-closed:
			return
		case <-stop:
			ctx, cancel := context.WithTimeout(context.Background(), 0)
			_ = server.Shutdown(ctx)
			cancel()
		}
	}
}

// lone is a listener with one connection.
type lone struct{ conn net.Conn }

func (l *lone) Accept() (net.Conn, error) {
	c := l.conn
	if l.conn = nil; c == nil {
		return nil, net.ErrClosed
	}
	return c, nil
}

func (*lone) Close() error   { return nil }
func (*lone) Addr() net.Addr { return &net.TCPAddr{} }

func (s *Server) serveStream(w http.ResponseWriter, r *http.Request, c *conn) {
	st := &stream{w: w, r: r, control: http.NewResponseController(w), timeout: s.opts.ClientTimeout}
	req := &message.Request{
		Method: r.Method, Scheme: "https", Host: r.Host, Target: r.RequestURI,
		Version: "2", Peer: c.peer, Connection: &c.shared,
		Header: message.FromHTTP(r.Header).Without("Host"),
		Length: r.ContentLength, Sized: r.Header.Get("Content-Length") != "",
	}
	if req.Length != 0 {
		st.body = &streamBody{Body: message.HTTPBody(r.Body, &r.Trailer), stream: st}
		defer st.body.Close() //nolint:errcheck // it cannot fail
		req.Body = st.body
	}
	if refused := normalise(req); refused != nil {
		s.handler.Refuse(st, refused.status, refused.cause)
		return
	}
	if !s.dispatch(st, req) || st.broken {
		panic(http.ErrAbortHandler) // how net/http is told to reset the stream
	}
}

// stream is the Client of an HTTP/2 request.
type stream struct {
	w               http.ResponseWriter
	r               *http.Request
	control         *http.ResponseController
	body            *streamBody // nil if the request has none
	timeout         time.Duration
	replied, broken bool
}

func (st *stream) answered() bool           { return st.replied }
func (st *stream) Context() context.Context { return st.r.Context() }

func (st *stream) Inform(res *message.Response) {
	res.Header.AddTo(st.w.Header())
	st.w.WriteHeader(res.Status)
	clear(st.w.Header())
}

func (st *stream) Send(head message.Head, extra message.Header, content message.Content) (err error) {
	for f := range head.Clone().Fields { // net/http writes them after the handler has returned
		st.w.Header().Add(f.Name, f.Value)
	}
	st.writeHead(head.Status(), extra)
	if st.r.Method == http.MethodHead {
		return nil
	}
	for offset := int64(0); offset < content.Len() && err == nil; {
		var n int
		n, err = st.Write(content.At(offset))
		offset += int64(n)
	}
	st.broken = err != nil
	return err
}

func (st *stream) Stream(res *message.Response, extra message.Header) (written int64, err error) {
	res.Header.AddTo(st.w.Header())
	if res.Length != message.Unknown && !message.Bodiless(res.Status) {
		st.w.Header().Set("Content-Length", strconv.FormatInt(res.Length, 10))
	}
	st.writeHead(res.Status, extra)
	if res.Body == nil || st.r.Method == http.MethodHead {
		return 0, nil
	}
	if !res.Body.Ready() {
		_, _ = st.Write(nil) // sends the head
	}
	written, err = message.Copy(st, nil, res.Body, false)
	if st.broken = err != nil; !st.broken {
		for _, f := range res.Body.Trailer() {
			st.w.Header().Add(http.TrailerPrefix+http.CanonicalHeaderKey(f.Name), f.Value)
		}
	}
	return written, err
}

// writeHead ends the header, to which the response's own fields have been added.
func (st *stream) writeHead(status int, extra message.Header) {
	st.replied = true
	header := st.w.Header()
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil // or net/http guesses one
	}
	for _, f := range extra {
		header.Add(f.Name, strings.Clone(f.Value)) // net/http writes it after the handler has returned
	}
	st.w.WriteHeader(status)
}

// Write sends p at once, bounded by the client timeout.
func (st *stream) Write(p []byte) (int, error) {
	_ = st.control.SetWriteDeadline(time.Now().Add(st.timeout))
	defer st.control.SetWriteDeadline(never) //nolint:errcheck // as above
	n, err := st.w.Write(p)
	if err == nil {
		err = st.control.Flush()
	}
	if st.body != nil {
		st.body.extendRead()
	}
	return n, err
}

// streamBody bounds each read by the client timeout, and keeps an upload's
// goroutine away from a stream that has ended.
type streamBody struct {
	message.Body
	stream *stream

	mu              sync.Mutex
	reading, closed bool
}

func (b *streamBody) Read(p []byte) (int, error) {
	if !b.setReading(true) {
		return 0, message.ErrClosed
	}
	n, err := b.Body.Read(p)
	if !b.setReading(false) && err != nil {
		err = message.ErrClosed
	}
	return n, err
}

func (b *streamBody) setReading(reading bool) (open bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reading = reading
	b.setDeadline()
	return !b.closed
}

// extendRead starts the limit on a read in progress anew. A client that is taking its
// response has not stalled, even if it has nothing to send.
func (b *streamBody) extendRead() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reading {
		b.setDeadline()
	}
}

func (b *streamBody) setDeadline() {
	switch {
	case b.closed:
	case b.reading:
		_ = b.stream.control.SetReadDeadline(time.Now().Add(b.stream.timeout))
	default:
		_ = b.stream.control.SetReadDeadline(never)
	}
}

func (b *streamBody) Close() error {
	b.mu.Lock()
	b.closed = true
	b.mu.Unlock()
	return b.Body.Close()
}
