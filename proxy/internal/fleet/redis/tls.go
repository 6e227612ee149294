package redis

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// tlsDialer connects to the servers in the options, and to those that they announce.
// Cluster and Sentinel announce IP addresses by default, which certificates seldom list.
type tlsDialer struct{ opts *Options }

func (d tlsDialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	names := d.acceptedNames(host)
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: d.opts.Timeout}, Config: &tls.Config{
		MinVersion: tls.VersionTLS12,
		ServerName: names[0],
		// The built-in check takes a single name, so verify does all of its work instead.
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection checks the chain and the name.
		VerifyConnection:   func(state tls.ConnectionState) error { return d.verify(state.PeerCertificates, names) },
	}}
	return dialer.DialContext(ctx, network, address)
}

// acceptedNames returns the names of which a host's certificate must have one. The
// first is sent in the handshake, unless it is an IP address.
func (d tlsDialer) acceptedNames(host string) []string {
	names := slices.Clone(d.opts.TLSServerNames)
	if !isIP(host) {
		return append([]string{host}, names...)
	}
	for _, address := range d.opts.Addresses {
		if name, _, err := net.SplitHostPort(address); err == nil && !isIP(name) {
			names = append(names, name)
		}
	}
	return append(names, host)
}

func isIP(host string) bool {
	_, err := netip.ParseAddr(host)
	return err == nil
}

// verify checks that a server's chain leads to a trusted root, and is for one of the names.
func (d tlsDialer) verify(chain []*x509.Certificate, names []string) error {
	if len(chain) == 0 {
		return errors.New("the server sent no certificate")
	}
	leaf, intermediates := chain[0], x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	if _, err := leaf.Verify(x509.VerifyOptions{Roots: d.opts.RootCAs, Intermediates: intermediates}); err != nil {
		return err
	}
	if slices.ContainsFunc(names, func(name string) bool { return leaf.VerifyHostname(name) == nil }) {
		return nil
	}
	return fmt.Errorf("the server's certificate is not for %s; it has the names %v, and ?tls_server_name= in a URL, or TLSServerNames in Go, can accept one",
		strings.Join(names, " or "), leaf.DNSNames)
}
