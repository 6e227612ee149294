package proxy

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/listen/acme"
	"github.com/larder-cache/larder/proxy/internal/listen/http3"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// listen opens the plain port, and the TLS port if there are certificates.
func (p *Proxy) listen() (err error) {
	cfg := p.cfg
	p.listener, err = cfg.Listen.Listen("LISTEN", p.log)
	if err != nil || cfg.Certificates == nil && len(cfg.ACMEHosts) == 0 {
		return err
	}
	p.secure, err = cfg.TLSListen.Listen("TLS_LISTEN", p.log)
	if err != nil {
		return err
	}
	secure := p.secure.Addr().(*net.TCPAddr)
	if cfg.HTTP3 {
		p.packets, err = new(net.ListenConfig).ListenPacket(p.life, "udp", secure.String())
		if err != nil {
			return fmt.Errorf("cannot listen for UDP on %s (LARDER_TLS_LISTEN, for LARDER_HTTP3): %w", cfg.TLSListen, err)
		}
	}
	if len(cfg.ACMEHosts) > 0 {
		plain, _ := p.listener.Addr().(*net.TCPAddr)
		p.acme, err = acme.New(p.life, acme.Options{
			Hosts: cfg.ACMEHosts, Dir: cfg.ACMEDir, Email: cfg.ACMEEmail, Directory: cfg.ACMEDirectory, Roots: cfg.ACMECA.Pool,
			Plain: cmp.Or(plain, secure), Secure: secure, Log: p.log, // if the plain listener is a Unix socket, any open port will do
		})
	}
	return err
}

// closePorts closes the ports that have been opened, when start-up fails before they are served.
func (p *Proxy) closePorts() {
	for _, l := range []io.Closer{p.listener, p.secure, p.packets} {
		if l != nil {
			_ = l.Close()
		}
	}
	if p.mesh != nil {
		p.mesh.Close()
	}
}

func (p *Proxy) serve() {
	cfg := p.cfg
	opts := listen.Options{
		HeaderTimeout:  cfg.HeaderTimeout.Duration,
		ClientTimeout:  cfg.ClientTimeout.Duration,
		IdleTimeout:    cfg.IdleTimeout.Duration,
		MaxConnections: int(cfg.MaxConnections),
		Log:            p.log,
	}
	if len(cfg.ProxyProtocol) > 0 {
		opts.Balancers = cfg.ProxyProtocol.Contains
	}
	p.server = listen.NewServer(p.pipeline, opts)
	p.server.Serve(p.listener, nil)
	if p.secure == nil {
		return
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}, GetCertificate: p.certificate}
	if p.packets != nil {
		if err := http3.Serve(p.server, p.packets, secure.Clone()); err != nil {
			p.log.Error().Err(err).Msg("cannot serve HTTP/3")
		}
	}
	if p.acme != nil {
		secure.NextProtos = append(secure.NextProtos, acme.Protocol)
	}
	p.server.Serve(p.secure, secure)
	p.log.Info().Stringer("tls_listen", p.secure.Addr()).Bool("http3", p.packets != nil).Msg("accepting TLS")
}

// altSvc returns the Alt-Svc field for the answer to a request, or nothing. It names the port
// in the request's Host, because the client may reach the TLS port under another number.
func (p *Proxy) altSvc(req *message.Request) string {
	if req.Scheme != "https" {
		return ""
	}
	_, port := message.SplitHost(req.Host)
	if _, isNumber := message.ParseDigits(port); !isNumber {
		port = "443"
	}
	const before, after = `h3=":`, `"; ma=86400`
	if last := p.lastAltSvc.Load(); last != nil && (*last)[len(before):len(*last)-len(after)] == port { // so that a hit allocates nothing
		return *last
	}
	field := before + port + after
	p.lastAltSvc.Store(&field)
	return field
}

func (p *Proxy) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if p.cfg.Certificates == nil || slices.Contains(p.cfg.ACMEHosts, strings.ToLower(hello.ServerName)) {
		return p.acme.Certificate(hello)
	}
	return p.cfg.Certificates.Choose(hello)
}
