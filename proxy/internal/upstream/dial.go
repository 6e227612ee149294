package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"
)

// The protocols offered in a TLS handshake.
var (
	offerHTTP1 = []string{"http/1.1"}
	offerBoth  = []string{"h2", "http/1.1"}
)

// dial connects, and keeps the address's fault up to date.
func (a *address) dial(ctx context.Context, offer []string) (net.Conn, error) {
	c, err := a.connect(ctx, offer)
	if err != nil {
		return nil, a.diagnoseDial(err)
	}
	if f := a.fault.Load(); f != nil && f.Cause != causeWantsTLS { // Only an answer disproves that one.
		a.fault.CompareAndSwap(f, nil)
	}
	return c, nil
}

// checkConnects makes a connection and closes it again.
func (a *address) checkConnects(ctx context.Context, offer []string) error {
	c, err := a.dial(ctx, offer)
	if err == nil {
		_ = c.Close()
	}
	return err
}

func (a *address) connect(ctx context.Context, offer []string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, a.opts.ConnectTimeout)
	defer cancel()
	if a.url.Scheme == "unix" {
		c, err := new(net.Dialer).DialContext(ctx, "unix", a.url.Path)
		return c, timeoutOr(err)
	}
	c, err := a.dialTCP(ctx)
	if err != nil || a.url.Scheme != "https" {
		return c, timeoutOr(err)
	}
	secure := tls.Client(c, a.tlsConfig(offer))
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = c.Close()
		return nil, timeoutOr(err)
	}
	return secure, nil
}

func (a *address) tlsConfig(offer []string) *tls.Config {
	config := cmp.Or(a.opts.TLS, &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	config.ServerName, config.NextProtos = cmp.Or(config.ServerName, a.url.Hostname()), offer
	return config
}

// dialTCP tries each IP address of the host. A name is looked up here only if
// its last answer led nowhere, so a burst of connections is no burst of queries.
func (a *address) dialTCP(ctx context.Context) (net.Conn, error) {
	var known []netip.Addr
	var err error
	if ips := a.ips.Load(); ips != nil {
		known = *ips
		var c net.Conn
		c, err = a.dialAny(ctx, known)
		if err == nil || ctx.Err() != nil {
			return c, err
		}
	}
	ips, resolveErr := a.resolve(ctx)
	if resolveErr != nil || slices.Equal(ips, known) {
		return nil, cmp.Or(err, resolveErr)
	}
	return a.dialAny(ctx, ips)
}

// dialAny starts on the next address when one fails or is slow, and returns the
// first connection made.
func (a *address) dialAny(ctx context.Context, ips []netip.Addr) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	port := cmp.Or(a.url.Port(), webScheme(a.url))
	made, failed := make(chan net.Conn), make(chan error, len(ips))
	for started, failures := 0, 0; ; {
		var delay <-chan time.Time
		if started < len(ips) {
			go func(ip netip.Addr) {
				c, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(ip.String(), port))
				if err != nil {
					failed <- err
					return
				}
				select {
				case made <- c:
				case <-ctx.Done():
					_ = c.Close()
					failed <- ctx.Err()
				}
			}(ips[started])
			started++
			delay = time.After(fallbackDelay)
		}
		select {
		case c := <-made:
			return c, nil
		case err := <-failed:
			failures++
			if failures == len(ips) {
				return nil, err
			}
		case <-delay:
		}
	}
}

// resolve looks the host up, and retires connections to addresses it has left.
func (a *address) resolve(ctx context.Context) ([]netip.Addr, error) {
	ips, err := a.opts.Resolve(ctx, a.url.Hostname())
	if err != nil || len(ips) == 0 {
		return nil, cmp.Or(err, errors.New("no address for "+a.url.Hostname()))
	}
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}
	if old := a.ips.Swap(&ips); old != nil && slices.ContainsFunc(*old, a.moved) {
		a.retireHTTP2()
		a.prune(func(c *conn) bool { return a.moved(c.ip) })
	}
	return ips, nil
}

// moved reports whether ip is missing from the latest answer for the host name.
func (a *address) moved(ip netip.Addr) bool {
	ips := a.ips.Load()
	// Dialling the unspecified address reaches loopback.
	return ips != nil && !slices.Contains(*ips, ip) && !(*ips)[0].IsUnspecified()
}
