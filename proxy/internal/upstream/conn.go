package upstream

import (
	"bufio"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/larder-cache/larder/proxy/internal/socket"
)

// conn is an HTTP/1.1 connection. It carries one request at a time.
type conn struct {
	net.Conn
	raw     *socket.Conn // beneath any TLS
	in      *bufio.Reader
	address *address
	owner   *private // nil if it belongs to the address's pool
	ip      netip.Addr
	head    []byte // scratch
	abort   func() // close, bound once

	readDeadline time.Time
	reused       bool
	idleSince    time.Time
}

func newConn(a *address, netConn net.Conn) *conn {
	c := &conn{Conn: netConn, address: a}
	if secure, ok := netConn.(*tls.Conn); ok {
		c.raw = socket.Wrap(secure.NetConn())
	} else {
		c.raw = socket.Wrap(netConn)
		c.Conn = c.raw
	}
	if tcp, ok := netConn.RemoteAddr().(*net.TCPAddr); ok {
		c.ip = tcp.AddrPort().Addr().Unmap()
	}
	c.in, c.abort = bufio.NewReader(c.Conn), c.close
	return c
}

func (c *conn) close() { _ = c.raw.Close() }

// release keeps the connection for another request.
func (c *conn) release() {
	c.reused, c.idleSince = true, time.Now()
	if c.owner != nil {
		c.owner.put(c)
	} else {
		c.address.put(c)
	}
}

// resetReadDeadline sets the deadline and remembers it, so that the next request may keep it.
func (c *conn) resetReadDeadline(deadline time.Time) {
	c.readDeadline = deadline
	_ = c.SetReadDeadline(deadline)
}

// quiet reports whether nothing is waiting to be read, in any layer.
func (c *conn) quiet() bool {
	if _, secure := c.Conn.(*tls.Conn); secure { // it may hold more than it has handed out
		c.resetReadDeadline(time.Unix(1, 0))
		if _, err := c.in.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
	}
	return c.in.Buffered() == 0 && c.raw.Quiet()
}

// timedWriter writes to a conn within the upstream timeout.
type timedWriter struct{ conn *conn }

func (w timedWriter) Write(p []byte) (int, error) {
	_ = w.conn.SetWriteDeadline(time.Now().Add(w.conn.address.opts.Timeout))
	defer w.conn.SetWriteDeadline(time.Time{}) //nolint:errcheck // it fails only when closed
	return w.conn.Write(p)
}
