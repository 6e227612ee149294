// Package listen serves the traffic ports over TCP: it accepts connections, reads
// HTTP/1 and HTTP/2 into one kind of request, writes the answers, and drains. Package
// listen/http3 adds connections over QUIC to the same Server.
//
// fasthttp parses HTTP/1 requests. The loop around it is Larder's own, because
// a proxy needs what fasthttp's server does not offer: noticing that a client
// has left, interim responses, a 100 Continue that waits for the upstream, and
// sending a head that is already serialised.
package listen

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/internal/stack"
	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Handler answers requests.
type Handler interface {
	// Serve answers req through client. Both are lent until it returns.
	Serve(client Client, req *message.Request)
	// Refuse answers what could not be read as a request.
	Refuse(client Client, status int, cause string)
}

// Client is where a request's answer goes: any number of Inform calls, then one
// Send or Stream. Both add the fields in extra to the response's own, keep neither
// the head nor extra after they return, and leave out the body for HEAD.
type Client interface {
	// WillWait says that the handler is about to wait, and returns a context that ends when
	// the client has gone. Until it is called, the other streams of an HTTP/2 connection
	// wait for the handler.
	WillWait() context.Context
	// Inform sends a 1xx response, if the client's protocol has them.
	Inform(res *message.Response)
	// Send writes a complete response, whose head has its Content-Length.
	Send(head message.Head, extra message.Header, content message.Content) error
	// Stream writes res as its body arrives, and returns the bytes of content
	// sent. If the body fails, the client sees the response break off.
	Stream(res *message.Response, extra message.Header) (int64, error)
}

// Options configures a Server.
type Options struct {
	HeaderTimeout  time.Duration // for a whole request head, or a TLS handshake
	ClientTimeout  time.Duration // for each read of a body and each write
	IdleTimeout    time.Duration // between requests
	MaxConnections int
	// Balancers, if set, reports whether a peer begins its connections with a PROXY header.
	Balancers func(netip.Addr) bool
	Log       zerolog.Logger
}

// IsBalancer reports whether a peer must begin its connections with a PROXY header.
func (o *Options) IsBalancer(peer netip.Addr) bool { return o.Balancers != nil && o.Balancers(peer) }

// Server serves any number of listeners.
type Server struct {
	opts    Options
	http2   h2.Options
	handler Handler
	noisy   zerolog.Logger // a sampled log, for what could happen on every connection

	clock atomic.Int64 // time since started, as of the last reaping
	grace atomic.Int64 // once draining: how long an idle connection is left open
	open  atomic.Int64
	stop  context.CancelFunc

	mu        sync.Mutex
	started   time.Time
	listeners []io.Closer
	conns     map[Connection]struct{}
	releases  []func() // see AddListener
}

const (
	// ReapInterval is the time between two rounds of the reaper, and so the step of the server's clock.
	ReapInterval = 100 * time.Millisecond
	// A connection in use is told Connection: close with its next response. One
	// that stays idle for this long is closed, which might cross a request.
	drainGrace    = time.Second
	shutdownGrace = 4 * ReapInterval
)

// NewServer returns a Server that runs until Shutdown.
func NewServer(handler Handler, opts Options) *Server {
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{opts: opts, handler: handler, started: time.Now(), stop: stop, conns: map[Connection]struct{}{}}
	s.noisy = opts.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second})
	s.http2 = h2.Options{HeaderTimeout: opts.HeaderTimeout, ClientTimeout: opts.ClientTimeout, IdleTimeout: opts.IdleTimeout, MaxHeader: MaxHead}
	go func() {
		for tick := time.Tick(ReapInterval); ctx.Err() == nil; <-tick {
			s.reap()
		}
	}()
	return s
}

// Serve accepts connections from l in the background until that fails, over TLS
// if secure is set.
func (s *Server) Serve(l net.Listener, secure *tls.Config) {
	s.AddListener(l, nil)
	go func() {
		for {
			netConn, err := l.Accept()
			if err != nil {
				return
			}
			c := newConn(s, netConn, secure)
			admitted := s.Track(c)
			go func() {
				stack.Grow()
				c.serve(admitted)
			}()
		}
	}()
}

// Connections returns the number of open connections.
func (s *Server) Connections() int64 { return s.open.Load() }

// reap is one round of the reaper, the goroutine that enforces every connection's timeouts.
// A request thus costs two atomic stores, where deadlines would cost timer updates.
func (s *Server) reap() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.started)
	s.clock.Store(int64(now))
	for c := range s.conns {
		c.Visit(now, time.Duration(s.grace.Load()))
	}
}

// Drain keeps serving, but ends each connection after its next response.
func (s *Server) Drain() { s.grace.CompareAndSwap(0, int64(drainGrace)) }

// Draining reports whether Drain or Shutdown has been called.
func (s *Server) Draining() bool { return s.grace.Load() != 0 }

// Shutdown stops accepting and waits for requests and tunnels to finish. When
// ctx ends it breaks off those that are left, and returns how many.
func (s *Server) Shutdown(ctx context.Context) (broken int) {
	defer s.stop()
	s.Drain()
	s.grace.Store(int64(shutdownGrace))
	s.mu.Lock()
	for _, l := range s.listeners {
		_ = l.Close()
	}
	s.mu.Unlock()
	for tick := time.Tick(10 * time.Millisecond); s.open.Load() > 0 && ctx.Err() == nil; <-tick {
		s.reap()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		c.BreakOff()
	}
	for _, release := range s.releases {
		release()
	}
	return len(s.conns)
}
