package config

import (
	"crypto/tls"
	"fmt"
	"slices"
	"sync/atomic"
)

// Certificates is key pairs from files, which can be read again while serving.
type Certificates struct {
	certFiles, keyFiles []string
	pairs               atomic.Pointer[[]tls.Certificate]
}

// loadCertificates returns nil if the settings name no file.
func loadCertificates(m *mistakes, name string, certFiles, keyFiles []string) *Certificates {
	c := &Certificates{certFiles: certFiles, keyFiles: keyFiles}
	switch {
	case len(certFiles) > len(keyFiles):
		m.add(name+"KEY_FILE", "must name a key for each certificate")
	case len(certFiles) < len(keyFiles):
		m.add(name+"CERT_FILE", "must name a certificate for each key")
	case len(certFiles) > 0:
		if err := c.Reload(); err != nil {
			m.add(name+"CERT_FILE", err.Error())
		}
		return c
	}
	return nil
}

// Files lists the files that Reload reads.
func (c *Certificates) Files() []string { return slices.Concat(c.certFiles, c.keyFiles) }

// Reload reads the files. If one pair is bad, all stay as they were.
func (c *Certificates) Reload() error {
	pairs := make([]tls.Certificate, len(c.certFiles))
	for i, certFile := range c.certFiles {
		var err error
		if pairs[i], err = tls.LoadX509KeyPair(certFile, c.keyFiles[i]); err != nil {
			return fmt.Errorf("%s with %s: %w", certFile, c.keyFiles[i], err)
		}
	}
	c.pairs.Store(&pairs)
	return nil
}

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
