package proxy

import (
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// listen opens the plain port, and the TLS port if there are certificates.
func (p *Proxy) listen() (err error) {
	cfg := p.cfg
	if p.listener, err = cfg.Listen.Listen("LISTEN", p.log); err != nil || cfg.Certificates == nil && len(cfg.ACMEHosts) == 0 {
		return err
	}
	if p.secure, err = cfg.TLSListen.Listen("TLS_LISTEN", p.log); err == nil && len(cfg.ACMEHosts) > 0 {
		p.acme, err = listen.NewACME(p.life, listen.ACMEOptions{
			Hosts: cfg.ACMEHosts, Dir: cfg.ACMEDir, Email: cfg.ACMEEmail, Directory: cfg.ACMEDirectory, Roots: cfg.ACMECA.Pool,
			Plain: p.listener.Addr().(*net.TCPAddr), Secure: p.secure.Addr().(*net.TCPAddr), Log: p.log,
		})
	}
	if err != nil {
		_ = p.listener.Close()
	}
	return err
}

func (p *Proxy) serve() {
	p.server.Serve(p.listener, nil)
	if p.secure == nil {
		return
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}, GetCertificate: p.certificate}
	if p.acme != nil {
		secure.NextProtos = append(secure.NextProtos, listen.ACMEProtocol)
	}
	p.server.Serve(p.secure, secure)
	p.log.Info().Stringer("tls_listen", p.secure.Addr()).Msg("accepting TLS")
}

func (p *Proxy) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if p.cfg.Certificates == nil || slices.Contains(p.cfg.ACMEHosts, strings.ToLower(hello.ServerName)) {
		return p.acme.Certificate(hello)
	}
	return p.cfg.Certificates.Choose(hello)
}

// answerAtTheEdge answers the requests that are for Larder itself: a plugin's
// purge, a certificate authority's challenge, and plain HTTP to be redirected.
func (x *exchange) answerAtTheEdge() bool {
	if x.bypass != vocab.None && x.servePluginPurge() {
		return true
	}
	if x.p.secure == nil || x.req.Scheme == "https" {
		return false
	}
	if x.p.acme != nil {
		if res := x.p.acme.Challenge(x.req); res != nil {
			x.announce(vocab.Pass, vocab.Challenge, nil)
			x.stream(res)
			return true
		}
	}
	if !x.p.cfg.TLSRedirect || x.req.Host == "" || x.req.Target == "*" || forwardedHTTPS(x.req.Header) {
		return false
	}
	// A client that came by the default port is sent to the default port, whatever
	// that is mapped to here.
	host, port := message.SplitHost(x.req.Host)
	if secure := x.p.secure.Addr().(*net.TCPAddr).Port; port != "" && port != "80" && secure != 443 {
		host += ":" + strconv.Itoa(secure)
	}
	res := message.Text(http.StatusPermanentRedirect, "use HTTPS")
	res.Header = append(res.Header, dateField(x.now), message.Field{Name: "Location", Value: "https://" + host + x.req.Target})
	x.announce(vocab.Pass, vocab.Redirect, nil)
	x.stream(res)
	return true
}
