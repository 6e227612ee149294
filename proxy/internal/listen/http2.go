package listen

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"io"

	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// maxUnsent is how much the kernel may hold of what it has yet to send on an HTTP/2
// connection. A later response has to wait behind that.
const maxUnsent = 128 << 10

func (c *conn) negotiatedHTTP2() bool {
	secure, ok := c.stream.(*tls.Conn)
	return ok && secure.ConnectionState().NegotiatedProtocol == "h2"
}

// startsHTTP2 reports whether a plain connection begins as HTTP/2 with prior knowledge
// does (RFC 9113 section 3.3). It waits for four bytes, and no request is shorter than that.
func (c *conn) startsHTTP2() bool {
	if c.scheme != "http" {
		return false
	}
	start, _ := c.in.Peek(len("PRI "))
	return string(start) == "PRI "
}

// serveHTTP2 hands the connection over to package h2, which will close it.
func (c *conn) serveHTTP2() {
	t := &transport{conn: c, source: c.stream, sink: c.stream}
	if c.scheme == "http" {
		buffered, _ := c.in.Peek(c.in.Buffered())
		t.source, t.sink = io.MultiReader(bytes.NewReader(bytes.Clone(buffered)), &c.cork), &c.cork
		c.releaseParser()
	}
	c.raw.LimitUnsent(maxUnsent)
	session := h2.New(t, t, &c.server.http2, c.server.Now())
	c.cork.BeforeRead = session.Flush
	c.session.Store(session)
	session.Serve()
}

// transport is a connection as package h2 sees it, and the handler of its streams.
type transport struct {
	conn   *conn
	source io.Reader
	sink   io.Writer
}

func (t *transport) Read(p []byte) (int, error) { return t.source.Read(p) }

func (t *transport) StartWrite(p []byte) (done bool, err error) {
	t.conn.cork.Hold()
	_, err = t.sink.Write(p)
	done, sendErr := t.conn.cork.TryRelease()
	return done, cmp.Or(err, sendErr)
}

func (t *transport) FinishWrite() error { return t.conn.cork.Release() }
func (t *transport) Interrupt()         { _ = t.conn.raw.SetReadDeadline(longAgo) }
func (t *transport) Reset()             { go t.conn.raw.Reset() } // closing waits for a read in progress, which may be the caller

func (t *transport) Close() {
	t.conn.unread = true // a client sends frames at any time
	t.conn.close()
}

var connectionField = malformed("HTTP/2 forbids Connection, Keep-Alive, Transfer-Encoding, Upgrade, and TE other than trailers")

// ServeStream implements h2.Handler.
func (t *transport) ServeStream(st *h2.Stream, req *message.Request, problem h2.Problem) {
	c := t.conn
	req.Scheme, req.Peer, req.Connection = c.scheme, c.peer, &c.shared
	switch problem {
	case h2.TooLarge:
		c.server.Refuse(st, headTooLarge.status, headTooLarge.cause)
	case h2.ConnectionField:
		c.server.Refuse(st, connectionField.status, connectionField.cause)
	case h2.Fine:
		c.server.Answer(st, req) // package h2 resets a stream that is left without its end
	}
}
