// Package acme gets and renews certificates from an ACME authority such as Let's Encrypt,
// and answers the authority's challenges.
package acme

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/caddyserver/certmagic"
	"github.com/rs/zerolog"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Protocol is the ALPN name that an authority offers for a TLS-ALPN-01 challenge (RFC 8737).
const Protocol = "acme-tls/1"

// Options configures automatic certificates.
type Options struct {
	Hosts                 []string
	Dir, Email, Directory string
	Roots                 *x509.CertPool // trusted for the directory's certificate; nil for the system's roots
	Plain, Secure         *net.TCPAddr   // where challenges arrive
	Log                   zerolog.Logger
}

// Manager gets and renews certificates in the background.
type Manager struct {
	hosts  []string
	config *certmagic.Config
	issuer *certmagic.ACMEIssuer
}

// New manages certificates for the hosts until ctx ends.
func New(ctx context.Context, opts Options) (*Manager, error) {
	if err := os.MkdirAll(opts.Dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot keep certificates (LARDER_ACME_DIR): %w", err)
	}
	m := &Manager{hosts: opts.Hosts}
	log := zap.New(zapBridge{log: opts.Log})
	cache := certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return m.config, nil },
		Logger:           log,
	})
	context.AfterFunc(ctx, cache.Stop)
	m.config = certmagic.New(cache, certmagic.Config{
		Storage: &certmagic.FileStorage{Path: opts.Dir}, DefaultServerName: opts.Hosts[0], Logger: log,
	})
	// When certmagic finds these ports already open, it starts no listeners of its own, and
	// leaves the challenges to Challenge and Certificate.
	issuer := certmagic.ACMEIssuer{
		CA: cmp.Or(opts.Directory, certmagic.LetsEncryptProductionCA), TestCA: opts.Directory,
		Email: opts.Email, Agreed: true, TrustedRoots: opts.Roots,
		AltHTTPPort: opts.Plain.Port, AltTLSALPNPort: opts.Secure.Port, Logger: log,
	}
	if !opts.Secure.IP.IsUnspecified() {
		issuer.ListenHost = opts.Secure.IP.String()
	}
	m.issuer = certmagic.NewACMEIssuer(m.config, issuer)
	m.config.Issuers = []certmagic.Issuer{m.issuer}
	return m, m.config.ManageAsync(ctx, opts.Hosts)
}

// Certificate returns a managed certificate, or the answer to a TLS challenge.
func (m *Manager) Certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	return m.config.GetCertificate(hello)
}

// Challenge returns the answer to a pending HTTP challenge, or nil if req is not one.
// It may wait for the disk.
func (m *Manager) Challenge(req *message.Request) *message.Response {
	if !strings.HasPrefix(req.Target, "/.well-known/acme-challenge/") ||
		!slices.Contains(m.hosts, strings.ToLower((&url.URL{Host: req.Host}).Hostname())) {
		return nil
	}
	var answer challengeAnswer
	asked := &http.Request{Method: strings.Clone(req.Method), Host: strings.Clone(req.Host), URL: &url.URL{Path: strings.Clone(req.Target)}}
	if !m.issuer.HandleHTTPChallenge(&answer, asked) {
		return nil
	}
	return message.Text(http.StatusOK, answer.String())
}

// challengeAnswer is the http.ResponseWriter that certmagic writes to.
type challengeAnswer struct{ bytes.Buffer }

func (*challengeAnswer) Header() http.Header { return http.Header{} }
func (*challengeAnswer) WriteHeader(int)     {}

// zapBridge sends certmagic's log to Larder's.
type zapBridge struct {
	log    zerolog.Logger
	fields []zapcore.Field
}

func (zapBridge) Enabled(level zapcore.Level) bool { return level >= zapcore.InfoLevel }
func (zapBridge) Sync() error                      { return nil }

func (b zapBridge) With(fields []zapcore.Field) zapcore.Core {
	return zapBridge{b.log, slices.Concat(b.fields, fields)}
}

func (b zapBridge) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if b.Enabled(entry.Level) {
		return checked.AddCore(entry, b)
	}
	return checked
}

func (b zapBridge) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values := zapcore.NewMapObjectEncoder()
	for _, field := range slices.Concat(b.fields, fields) {
		field.AddTo(values)
	}
	level := zerolog.InfoLevel
	if entry.Level > zapcore.InfoLevel {
		level = zerolog.WarnLevel
	}
	b.log.WithLevel(level).Fields(values.Fields).Msg("acme: " + entry.Message)
	return nil
}
