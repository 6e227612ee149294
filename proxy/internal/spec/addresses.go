package spec

import (
	"net"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
)

// canonical returns one text for all the ways to spell an address. It asks no name server, since
// replicas must agree by their configuration alone.
func canonical(address *url.URL) string {
	if address.Scheme == "unix" {
		return "unix:" + url.PathEscape(path.Clean(address.Path))
	}
	scheme, port := "http", "80" // h2c is another way to reach the same port.
	if address.Scheme == "https" {
		scheme, port = "https", "443"
	}
	if n, err := strconv.Atoi(address.Port()); err == nil {
		port = strconv.Itoa(n)
	}
	host := strings.ToLower(strings.TrimSuffix(address.Hostname(), "."))
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.Unmap().String()
	}
	if host == "127.0.0.1" || host == "::1" {
		host = "localhost"
	}
	return scheme + "://" + net.JoinHostPort(host, port)
}

// canonicalAll returns the canonical addresses in order, each once.
func canonicalAll(addresses []*url.URL) (texts []string) {
	for _, address := range addresses {
		texts = append(texts, canonical(address))
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(address string) bool { return slices.Contains(b, address) })
}
