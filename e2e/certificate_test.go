package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// certificate is self-signed, for some names and for loopback.
type certificate struct {
	dir, certFile, keyFile string
	leaf                   *x509.Certificate
}

func newCertificate(t *testing.T, names ...string) certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		DNSNames: names, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	template.Subject.CommonName = rand.Text()
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	c := certificate{dir: t.TempDir()}
	c.certFile, c.keyFile = filepath.Join(c.dir, "tls.crt"), filepath.Join(c.dir, "tls.key")
	must(t, os.WriteFile(c.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	must(t, os.WriteFile(c.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.leaf, err = x509.ParseCertificate(der)
	must(t, err)
	return c
}

// settings has Larder serve the certificate on a free port.
func (c certificate) settings() []string {
	return []string{"TLS_LISTEN=127.0.0.1:0", "TLS_CERT_FILE=" + c.certFile, "TLS_KEY_FILE=" + c.keyFile}
}

func (c certificate) tlsConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(c.leaf)
	return &tls.Config{RootCAs: roots}
}

// client trusts the certificate, and speaks HTTP/2 or HTTP/1.1.
func (c certificate) client(http2 bool) *http.Client {
	return newClient(&http.Transport{TLSClientConfig: c.tlsConfig(), ForceAttemptHTTP2: http2})
}

// secureAddr is the host:port of the TLS port.
func (l *larder) secureAddr() string {
	l.t.Helper()
	var line struct {
		Listen string `json:"tls_listen"`
	}
	must(l.t, json.Unmarshal([]byte(l.awaitOutput("accepting TLS")), &line))
	return line.Listen
}
