package listen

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

// ACMEProtocol is what an authority offers for a TLS-ALPN-01 challenge (RFC 8737).
const ACMEProtocol = "acme-tls/1"

// ACMEOptions configures automatic certificates.
type ACMEOptions struct {
	Hosts                 []string
	Dir, Email, Directory string
	Roots                 *x509.CertPool // of the directory; nil for the system's
	Plain, Secure         *net.TCPAddr   // where challenges arrive
	Log                   zerolog.Logger
}

// ACME gets and renews certificates in the background.
type ACME struct {
	hosts  []string
	config *certmagic.Config
	issuer *certmagic.ACMEIssuer
}

// NewACME manages certificates for the hosts until ctx ends.
func NewACME(ctx context.Context, opts ACMEOptions) (*ACME, error) {
	if err := os.MkdirAll(opts.Dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot keep certificates (LARDER_ACME_DIR): %w", err)
	}
	a, log := &ACME{hosts: opts.Hosts}, zap.New(zapBridge{log: opts.Log})
	cache := certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return a.config, nil },
		Logger:           log,
	})
	context.AfterFunc(ctx, cache.Stop)
	a.config = certmagic.New(cache, certmagic.Config{
		Storage: &certmagic.FileStorage{Path: opts.Dir}, DefaultServerName: opts.Hosts[0], Logger: log,
	})
	// Told of ports that are already open, certmagic leaves their challenges to us.
	issuer := certmagic.ACMEIssuer{
		CA: cmp.Or(opts.Directory, certmagic.LetsEncryptProductionCA), TestCA: opts.Directory,
		Email: opts.Email, Agreed: true, TrustedRoots: opts.Roots,
		AltHTTPPort: opts.Plain.Port, AltTLSALPNPort: opts.Secure.Port, Logger: log,
	}
	if !opts.Secure.IP.IsUnspecified() {
		issuer.ListenHost = opts.Secure.IP.String()
	}
	a.issuer = certmagic.NewACMEIssuer(a.config, issuer)
	a.config.Issuers = []certmagic.Issuer{a.issuer}
	return a, a.config.ManageAsync(ctx, opts.Hosts)
}

// Certificate returns a managed certificate, or the answer to a TLS challenge.
func (a *ACME) Certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	return a.config.GetCertificate(hello)
}

// Challenge returns the answer to a pending HTTP challenge, or nil.
func (a *ACME) Challenge(req *message.Request) *message.Response {
	if !strings.HasPrefix(req.Target, "/.well-known/acme-challenge/") ||
		!slices.Contains(a.hosts, strings.ToLower((&url.URL{Host: req.Host}).Hostname())) {
		return nil
	}
	var answer challengeAnswer
	asked := &http.Request{Method: strings.Clone(req.Method), Host: strings.Clone(req.Host), URL: &url.URL{Path: strings.Clone(req.Target)}}
	if !a.issuer.HandleHTTPChallenge(&answer, asked) {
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
