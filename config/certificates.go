package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
)

// Certificates is key pairs from files, which can be read again while serving.
type Certificates struct {
	certFiles, keyFiles []string
	pairs               atomic.Pointer[[]tls.Certificate]
}

// Files lists the files that Reload reads.
func (c *Certificates) Files() []string { return slices.Concat(c.certFiles, c.keyFiles) }

// Reload reads the files. If one pair is bad, all stay as they were.
func (c *Certificates) Reload() error {
	pairs := make([]tls.Certificate, len(c.certFiles))
	for i, certFile := range c.certFiles {
		var err error
		pairs[i], err = tls.LoadX509KeyPair(certFile, c.keyFiles[i])
		if err != nil {
			return pairError{certFile, c.keyFiles[i], err}
		}
	}
	c.pairs.Store(&pairs)
	return nil
}

// pairError is why a certificate and its key could not be loaded.
type pairError struct {
	certFile, keyFile string
	cause             error
}

func (e pairError) Error() string {
	return fmt.Sprintf("%s with %s: %v", e.certFile, e.keyFile, e.cause)
}
func (e pairError) Unwrap() error { return e.cause }

// blamesKey reports whether the certificate can be read, which leaves its key at fault.
func (e pairError) blamesKey() bool { return new(CAFile).UnmarshalText([]byte(e.certFile)) == nil }

// Choose returns the first certificate that suits a client, or else the first.
func (c *Certificates) Choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	pairs := *c.pairs.Load()
	for i := range pairs {
		if hello.SupportsCertificate(&pairs[i]) == nil {
			return &pairs[i], nil
		}
	}
	return &pairs[0], nil
}

// CAFile is a file of PEM certificates to trust. Pool is nil if none is named.
type CAFile struct {
	Path string         `env:"-"`
	Pool *x509.CertPool `env:"-"`
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *CAFile) UnmarshalText(text []byte) error {
	pem, err := os.ReadFile(string(text))
	if err != nil {
		return err
	}
	c.Path, c.Pool = string(text), x509.NewCertPool()
	if !c.Pool.AppendCertsFromPEM(pem) {
		return errors.New("the file holds no PEM certificate")
	}
	return nil
}

func (c CAFile) String() string { return c.Path }
