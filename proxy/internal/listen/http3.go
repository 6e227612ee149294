package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/message"
)

const (
	// quicKeepAlive is how often a silent connection is probed. QUIC's own idle timeout would
	// otherwise end one whose response is slow to come.
	quicKeepAlive = 15 * time.Second
	// maxUnverified is how many connections may begin in a reapInterval before their clients
	// must show that they are at their address, which costs them a round trip.
	maxUnverified = 20
)

// quicPort is a UDP port that serves HTTP/3.
type quicPort struct {
	packets   net.PacketConn
	transport *quic.Transport
	begun     atomic.Int64 // connections, with those whose handshake has not ended

	mu         sync.Mutex
	interval   int64 // the server's clock when unverified was zero
	unverified int
}

func (p *quicPort) close() { _, _ = p.transport.Close(), p.packets.Close() }

func (p *quicPort) mustVerify(now int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now != p.interval {
		p.interval, p.unverified = now, 0
	}
	p.unverified++
	return p.unverified > maxUnverified
}

// admit comes before a connection's handshake. ctx ends with the connection.
func (p *quicPort) admit(ctx context.Context, peer netip.Addr, opts *Options) error {
	if opts.IsBalancer(peer) { // its clients would be trusted as it is
		return errors.New("QUIC has no PROXY header")
	}
	if p.begun.Add(1) > int64(opts.MaxConnections) {
		p.begun.Add(-1)
		return errors.New("too many connections")
	}
	context.AfterFunc(ctx, func() { p.begun.Add(-1) })
	return nil
}

// ServeHTTP3 accepts QUIC connections on a UDP socket in the background. It takes no 0-RTT
// data, which anyone who has seen it could send again.
func (s *Server) ServeHTTP3(packets net.PacketConn, secure *tls.Config) error {
	// quic-go would write to standard error, in no format, if the system limits its buffers.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	port := &quicPort{packets: packets}
	port.transport = &quic.Transport{
		Conn: packets, VerifySourceAddress: func(net.Addr) bool { return port.mustVerify(s.clock.Load()) },
		ConnContext: func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
			return ctx, port.admit(ctx, ipOf(client.RemoteAddr), &s.opts)
		},
	}
	l, err := port.transport.Listen(http3.ConfigureTLSConfig(secure), &quic.Config{
		HandshakeIdleTimeout: s.opts.HeaderTimeout / 2, // the whole handshake may take twice this
		MaxIdleTimeout:       3 * quicKeepAlive, KeepAlivePeriod: quicKeepAlive,
		MaxIncomingStreams:         h2.MaxStreams,
		InitialStreamReceiveWindow: h2.StreamWindow, MaxStreamReceiveWindow: h2.StreamWindow,
		InitialConnectionReceiveWindow: h2.ConnectionWindow, MaxConnectionReceiveWindow: h2.ConnectionWindow,
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.listeners, s.quic = append(s.listeners, l), port
	s.mu.Unlock()
	go func() {
		for accepted, err := l.Accept(context.Background()); err == nil; accepted, err = l.Accept(context.Background()) {
			c := newQUICConn(s, accepted)
			go c.serve(s.track(c))
		}
	}()
	return nil
}

// quicConn is a client's HTTP/3 connection.
type quicConn struct {
	server *Server
	conn   *quic.Conn
	http   http3.Server // its own, so that it can be told to go away by itself
	shared message.Connection

	requests  atomic.Int64 // that are being served
	idleSince atomic.Int64 // on the server's clock
	used      atomic.Bool
	writes    atomic.Int64 // that any of its streams has completed
	leaving   bool         // GOAWAY has been sent; only the reaper uses it
}

func newQUICConn(s *Server, conn *quic.Conn) *quicConn {
	c := &quicConn{server: s, conn: conn}
	c.http.Handler, c.http.MaxHeaderBytes = c, maxHead+h2.FieldsAllowance
	c.http.ReadHeaderTimeout = s.opts.HeaderTimeout // its IdleTimeout would keep a closed connection in memory
	c.idleSince.Store(s.clock.Load())
	return c
}

func (c *quicConn) serve(admitted bool) {
	defer c.server.forget(c)
	defer c.shared.End()
	if !admitted {
		c.close(http3.ErrCodeExcessiveLoad)
		return
	}
	_ = c.http.ServeQUICConn(c.conn) // it ends with the connection, however that does
	c.close(http3.ErrCodeNoError)
}

func (c *quicConn) close(code http3.ErrCode) {
	_ = c.conn.CloseWithError(quic.ApplicationErrorCode(code), "")
}

func (c *quicConn) breakOff() { c.close(http3.ErrCodeRequestCanceled) }

// lastPackets and some round trips are how long a connection that is going away stays open after
// its last response, unless the client closes it. No kernel sends what is left after that.
const lastPackets = 3 * time.Second

func (c *quicConn) expire(now, drainGrace int64) {
	if drainGrace > 0 && !c.leaving && c.used.Load() {
		c.leaving = true
		go c.http.Shutdown(context.Background()) //nolint:errcheck // it sends GOAWAY, and waits for the end
	}
	limit := c.server.opts.IdleTimeout
	if !c.used.Load() {
		limit = c.server.opts.HeaderTimeout
	}
	if drainGrace > 0 {
		limit = min(limit, lastPackets+10*c.conn.ConnectionStats().SmoothedRTT)
	}
	if c.requests.Load() == 0 && now-c.idleSince.Load() > int64(limit+reapInterval) {
		go c.close(http3.ErrCodeNoError)
	}
}

// ServeHTTP implements http.Handler.
func (c *quicConn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.requests.Add(1)
	c.used.Store(true)
	defer func() {
		c.idleSince.Store(c.server.clock.Load())
		c.requests.Add(-1)
	}()
	st := &quicStream{conn: c, w: w, control: http.NewResponseController(w), r: r, timeout: c.server.opts.ClientTimeout}
	defer st.end()
	req := &message.Request{
		Method: r.Method, Scheme: "https", Host: r.Host, Target: r.RequestURI, Version: "3",
		Header: message.FromHTTP(r.Header).Without("Host"), Peer: ipOf(c.conn.RemoteAddr()), Connection: &c.shared,
	}
	if len(r.Trailer) > 0 { // quic-go has taken the field out
		req.Header = req.Header.With("Trailer", strings.Join(slices.Sorted(maps.Keys(r.Trailer)), ", "))
	}
	whole := true
	if refused := normalise(req); refused != nil {
		c.server.handler.Refuse(st, refused.status, refused.cause)
	} else if whole = st.openBody(req); whole {
		whole = c.server.dispatch(st, req)
	}
	if !whole || st.broken {
		panic(http.ErrAbortHandler) // which resets the stream
	}
}
