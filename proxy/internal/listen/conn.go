package listen

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/socket"
)

// conn is a client's connection, and the Client of its HTTP/1 requests.
type conn struct {
	server  *Server
	raw     *socket.Conn
	cork    socket.Cork             // gathers writes to raw
	stream  net.Conn                // raw, or TLS over cork
	session atomic.Pointer[h2.Conn] // set if the connection speaks HTTP/2
	peer    netip.Addr
	scheme  string
	shared  message.Connection

	*parser               // nil once the connection is known to speak HTTP/2
	in      *bufio.Reader // the parser's small reader, or a large reader over that
	req     message.Request
	body    atomic.Pointer[bodySource] // nil unless req has a body
	watcher watcher
	head    []byte // scratch space for the head of a streamed response

	keepAlive bool
	unread    bool // the client may still be sending

	headMu  sync.Mutex // an upload's goroutine may send 100 Continue
	replied bool

	// Times on the server's clock, or zero for none. readBy limits all reads but those of a
	// body. idleSince is set only while nothing of a request has arrived.
	readBy, writeBy, idleSince atomic.Int64
}

// expired in readBy means that the reaper has broken off reading for good.
const expired = -1

// longAgo is a deadline that interrupts a blocked call.
var longAgo = time.Unix(1, 0)

func newConn(s *Server, netConn net.Conn, secure *tls.Config) *conn {
	c := &conn{server: s, raw: socket.Wrap(netConn), peer: IPOf(netConn.RemoteAddr()), scheme: "http"}
	c.stream, c.cork.Conn = c.raw, c.raw
	if secure != nil {
		c.stream, c.scheme = tls.Server(&c.cork, secure), "https"
	}
	return c
}

// parser is the buffers in which requests are read. They go from one connection to the next.
type parser struct {
	small  *bufio.Reader
	parsed fasthttp.RequestHeader
	fields message.Header
}

var parsers = sync.Pool{New: func() any {
	p := &parser{small: bufio.NewReader(nil)}
	p.parsed.DisableNormalizing()
	return p
}}

func (c *conn) takeParser() {
	c.parser = parsers.Get().(*parser)
	c.in = c.small
	if c.scheme == "http" && c.cork.Unread != nil { // bytes that came with a PROXY header
		c.in.Reset(&c.cork)
	} else {
		c.in.Reset(c.stream)
	}
}

// releaseParser gives the buffers back, unless a large head has made them grow.
func (c *conn) releaseParser() {
	if c.parser != nil && c.in == c.small {
		c.small.Reset(nil)
		parsers.Put(c.parser)
	}
	c.parser, c.in = nil, nil
}

// serve runs the connection until it ends. One that is not admitted is turned away.
func (c *conn) serve(admitted bool) {
	switch {
	case !admitted:
		c.turnAway()
	case !c.establish():
	case c.negotiatedHTTP2():
		c.serveHTTP2()
		return
	default:
		c.takeParser()
		more := c.await(c.server.opts.HeaderTimeout)
		if more && c.startsHTTP2() && c.limitRead(0) {
			c.serveHTTP2()
			return
		}
		for more && c.serveRequest() {
			more = c.await(c.server.opts.IdleTimeout)
		}
	}
	c.close()
}

// establish reads what comes before HTTP, which is a load balancer's PROXY header and the
// TLS handshake. It reports whether the connection can go on.
func (c *conn) establish() bool {
	if c.server.opts.IsBalancer(c.peer) && !c.readProxyHeader() {
		return false
	}
	return c.scheme == "http" || c.handshake()
}

func (c *conn) turnAway() {
	if c.scheme == "http" {
		// An answer that comes before the request looks unsolicited to some clients.
		_ = c.raw.SetReadDeadline(time.Now().Add(lingerPause))
		_, _ = c.raw.Read(make([]byte, 1))
		c.refuse(&refusal{http.StatusServiceUnavailable, "too many connections"})
	}
}

func (c *conn) handshake() bool {
	c.limitRead(c.server.opts.HeaderTimeout)
	return c.stream.(*tls.Conn).Handshake() == nil && c.limitRead(0) //nolint:noctx // the reaper enforces the timeout
}

// await waits for the first byte of a request.
func (c *conn) await(wait time.Duration) bool {
	if c.in != c.small && c.in.Buffered() == 0 { // give back what a large head took
		c.in, c.parsed, c.fields, c.req = c.small, fasthttp.RequestHeader{}, nil, message.Request{}
		c.parsed.DisableNormalizing()
	}
	c.limitRead(wait)
	c.idleSince.Store(c.server.clock.Load() + 1)
	_, err := c.in.Peek(1)
	c.idleSince.Store(0)
	return err == nil && c.limitRead(c.server.opts.HeaderTimeout)
}

// serveRequest reads and answers one request, and reports whether the connection can carry another.
func (c *conn) serveRequest() bool {
	c.replied = false
	if refused := c.readRequest(); refused != nil {
		c.refuse(refused)
		return false
	}
	if !c.limitRead(0) {
		return false
	}
	if !c.server.dispatch(c, &c.req) {
		c.abort()
	}
	upload := c.upload()
	_ = upload.Close()
	c.unread = upload.Unfinished()
	c.watcher.stop(c)
	if upload != nil {
		c.body.Store(nil)
	}
	c.req = message.Request{}
	return c.keepAlive && !c.unread
}

func (c *conn) refuse(r *refusal) {
	c.keepAlive, c.unread = false, true
	c.req = message.Request{Version: "1.1"}
	c.server.Refuse(c, r.status, r.cause)
}

func (c *conn) Answered() bool { return c.replied }

// abort ends the connection so that what was sent does not look complete, not
// even to a client for which only the close marks the end.
func (c *conn) abort() {
	c.keepAlive = false
	c.raw.Reset()
}

// A closing connection reads on for at most lingerTotal, while the client sends
// without a pause of lingerPause. Closing on unread bytes would reset it, and
// the client could lose the response.
const (
	lingerPause = time.Second
	lingerTotal = 30 * time.Second
)

func (c *conn) close() {
	defer c.server.Forget(c)
	c.watcher.end()
	c.shared.End()
	if c.unread || c.in != nil && c.in.Buffered() > 0 {
		c.readBy.Store(0)
		_ = socket.CloseWrite(c.stream)
		for end := time.Now().Add(lingerTotal); time.Now().Before(end); {
			_ = c.raw.SetReadDeadline(time.Now().Add(lingerPause))
			if _, err := io.CopyN(io.Discard, c.raw, 8<<10); err != nil {
				break
			}
		}
	}
	_ = c.stream.Close()
	c.releaseParser()
}

// after returns the server's clock at least wait from now, or zero for no wait.
func (c *conn) after(wait time.Duration) int64 {
	if wait == 0 {
		return 0
	}
	return c.server.clock.Load() + int64(wait+ReapInterval)
}

// limitRead bounds the reads that follow. It returns false if the previous
// limit had run out.
func (c *conn) limitRead(wait time.Duration) bool { return c.readBy.Swap(c.after(wait)) != expired }

// BreakOff implements Connection.
func (c *conn) BreakOff() { c.raw.Reset() }

// Visit implements Connection.
func (c *conn) Visit(now, drainGrace time.Duration) {
	if session := c.session.Load(); session != nil {
		session.Visit(now, drainGrace > 0)
		return
	}
	c.upload().Visit(now, c.server.opts.ClientTimeout)
	c.watcher.visit(c)
	if by := c.writeBy.Load(); by > 0 && int64(now) > by {
		c.raw.Reset()
	}
	by, idle := c.readBy.Load(), time.Duration(c.idleSince.Load())
	drained := drainGrace > 0 && idle > 0 && now-idle > drainGrace
	if by > 0 && (int64(now) > by || drained) && c.readBy.CompareAndSwap(by, expired) {
		_ = c.raw.SetReadDeadline(longAgo)
	}
}
