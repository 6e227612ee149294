// Package keying turns a request into its fingerprint, and a response's Vary
// into the variant that a request selects.
//
// A fingerprint is the text of the key itself, so equal fingerprints mean equal
// keys. It is the URL, followed by a line for each facet: anything else that
// the response depends on. No part of a valid request can hold a line feed, so
// no request can imitate another's facets.
//
// The Append functions allocate nothing when dst has room.
package keying

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// AppendKey appends the fingerprint of a URL: the scheme, the host in lower
// case, and the path and query exactly as sent.
func AppendKey(dst []byte, scheme, host, target string) []byte {
	dst = append(append(dst, scheme...), "://"...)
	return append(appendLower(dst, host), target...)
}

// AppendFacet extends a fingerprint by a named value.
func AppendFacet(key []byte, name, value string) []byte {
	key = appendLower(append(key, '\n'), name)
	return append(append(key, '='), value...)
}

// AppendSecret is AppendFacet for a value that is private or large: the
// fingerprint holds only its digest.
func AppendSecret(key []byte, name, value string) []byte {
	key = AppendFacet(key, name, "")
	return digestFrom(append(key, value...), len(key))
}

// digestFrom replaces b[start:] by its SHA-256 in hexadecimal.
func digestFrom(b []byte, start int) []byte {
	sum := sha256.Sum256(b[start:])
	return hex.AppendEncode(b[:start], sum[:])
}

// Parts is a fingerprint taken apart.
type Parts struct {
	URL, Host, Target string
	Facets            string // lines of name=value
}

// Split takes a fingerprint apart.
func Split(key string) Parts {
	var p Parts
	p.URL, p.Facets, _ = strings.Cut(key, "\n")
	_, p.Host, _ = strings.Cut(p.URL, "://")
	if slash := strings.IndexByte(p.Host, '/'); slash >= 0 {
		p.Host, p.Target = p.Host[:slash], p.Host[slash:]
	}
	return p
}

func appendLower(dst []byte, s string) []byte {
	for i := range len(s) {
		dst = append(dst, lower(s[i]))
	}
	return dst
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		c += 'a' - 'A'
	}
	return c
}
