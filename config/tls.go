package config

import (
	"errors"
	"strings"
)

func (c *Config) finishTLS(m *mistakes) {
	c.TLSCertFiles, c.TLSKeyFiles = c.TLSCertFiles.paths(), c.TLSKeyFiles.paths()
	c.Certificates = loadCertificates(m, "TLS_", c.TLSCertFiles, c.TLSKeyFiles)
	c.AdminCertificates = loadCertificates(m, "ADMIN_TLS_", listOf(c.Admin.CertFile), listOf(c.Admin.KeyFile))
	if len(c.TLSCertFiles)+len(c.ACMEHosts) > 0 {
		return
	}
	const needsCertificate = "needs " + prefix + "TLS_CERT_FILE or " + prefix + "ACME_HOSTS"
	if c.HTTP3 {
		m.add("HTTP3", needsCertificate)
	}
	if c.TLSRedirect {
		m.add("TLS_REDIRECT", needsCertificate)
	}
}

func (c *Config) finishACME(m *mistakes) {
	c.ACMEHosts = c.ACMEHosts.words()
	for i, host := range c.ACMEHosts {
		c.ACMEHosts[i] = strings.ToLower(host)
		if strings.ContainsAny(host, "*/: ") {
			m.add("ACME_HOSTS", "must list host names, without wildcards, scheme or port")
		}
	}
	if len(c.ACMEHosts) > 0 && c.ACMEDir == "" {
		m.add("ACME_DIR", "required with "+prefix+"ACME_HOSTS, or each start would order new certificates")
	}
	if c.ACMEDirectory != "" && !strings.HasPrefix(c.ACMEDirectory, "https://") {
		m.add("ACME_DIRECTORY", "must be an https URL")
	}
}

// loadCertificates reads the files of the settings CERT_FILE and KEY_FILE in a group, such
// as "TLS_". It returns nil if they name no file.
func loadCertificates(m *mistakes, group string, certFiles, keyFiles []string) *Certificates {
	c := &Certificates{certFiles: certFiles, keyFiles: keyFiles}
	switch {
	case len(certFiles) > len(keyFiles):
		m.add(group+"KEY_FILE", "must name a key for each certificate")
	case len(certFiles) < len(keyFiles):
		m.add(group+"CERT_FILE", "must name a certificate for each key")
	case len(certFiles) > 0:
		err := c.Reload()
		if pair, ok := errors.AsType[pairError](err); ok && pair.blamesKey() {
			m.add(group+"KEY_FILE", err.Error())
		} else if err != nil {
			m.add(group+"CERT_FILE", err.Error())
		}
		return c
	}
	return nil
}
