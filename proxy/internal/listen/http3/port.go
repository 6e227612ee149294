// Package http3 serves HTTP/3 on quic-go. Its connections belong to a listen.Server, and
// share that server's handler, limits, clock and draining with the connections over TCP.
package http3

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	quichttp "github.com/quic-go/quic-go/http3"

	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/listen"
)

const (
	// keepAlive is how often a silent connection is probed. QUIC's own idle timeout would
	// otherwise end a connection whose response is slow to come.
	keepAlive = 15 * time.Second
	// maxUnverified is how many connections may begin in one listen.ReapInterval before further
	// clients must prove their address, which costs them a round trip.
	maxUnverified = 20
)

// port is a UDP port that serves HTTP/3.
type port struct {
	server    *listen.Server
	packets   net.PacketConn
	transport *quic.Transport
	begun     atomic.Int64 // connections, including those whose handshake has not ended

	mu         sync.Mutex
	interval   time.Duration // the server's clock when unverified was last zero
	unverified int
}

// Serve accepts QUIC connections on a UDP socket in the background, until the server shuts
// down and closes the socket. It takes no 0-RTT data, which an eavesdropper could send again.
func Serve(server *listen.Server, packets net.PacketConn, secure *tls.Config) error {
	// If the system limits its buffers, quic-go would bypass the log and write to standard error.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	p := &port{server: server, packets: packets}
	p.transport = &quic.Transport{Conn: packets, VerifySourceAddress: p.mustVerify, ConnContext: p.admit}
	l, err := p.transport.Listen(quichttp.ConfigureTLSConfig(secure), &quic.Config{
		HandshakeIdleTimeout: server.Options().HeaderTimeout / 2, // the whole handshake may take twice this
		MaxIdleTimeout:       3 * keepAlive, KeepAlivePeriod: keepAlive,
		MaxIncomingStreams:         h2.MaxStreams,
		InitialStreamReceiveWindow: h2.StreamWindow, MaxStreamReceiveWindow: h2.StreamWindow,
		InitialConnectionReceiveWindow: h2.ConnectionWindow, MaxConnectionReceiveWindow: h2.ConnectionWindow,
	})
	if err != nil {
		return err
	}
	server.AddListener(l, p.close)
	go p.accept(l)
	return nil
}

func (p *port) accept(l *quic.Listener) {
	for {
		accepted, err := l.Accept(context.Background())
		if err != nil {
			return
		}
		c := newConn(p.server, accepted)
		admitted := p.server.Track(c)
		go c.serve(admitted)
	}
}

func (p *port) close() {
	_ = p.transport.Close()
	_ = p.packets.Close()
}

// mustVerify counts a new client, and reports whether it has to prove its address.
func (p *port) mustVerify(net.Addr) bool {
	now := p.server.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if now != p.interval {
		p.interval, p.unverified = now, 0
	}
	p.unverified++
	return p.unverified > maxUnverified
}

// admit decides whether a connection may begin its handshake. ctx ends with the connection.
func (p *port) admit(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	opts := p.server.Options()
	// Without a PROXY header, all of a balancer's clients would be trusted as the balancer is.
	if opts.IsBalancer(listen.IPOf(client.RemoteAddr)) {
		return ctx, errors.New("QUIC has no PROXY header")
	}
	if p.begun.Add(1) > int64(opts.MaxConnections) {
		p.begun.Add(-1)
		return ctx, errors.New("too many connections")
	}
	context.AfterFunc(ctx, func() { p.begun.Add(-1) })
	return ctx, nil
}
