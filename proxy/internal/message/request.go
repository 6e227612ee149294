// Package message holds the HTTP request and response that every part of the
// proxy passes around, whichever protocol carried them.
package message

import (
	"net/netip"
	"net/url"
	"slices"
)

// Request is a request in origin form.
type Request struct {
	Method  string
	Scheme  string
	Host    string
	Target  string // path and query, as sent
	Version string // "1.0", "1.1", "2" or "3"
	Header  Header // without Host
	Peer    netip.Addr

	Connection *Connection // the client's connection, or nil if Larder made the request
	// SignedIn means that the upstream knows the user by the connection, so the request
	// must go over one that is reserved for this client. The cache sets it.
	SignedIn bool

	Upgrade       string // the protocols the client asks to switch to
	WantsTrailers bool   // the client sent TE: trailers

	Length int64 // of Body, or Unknown
	Sized  bool  // the client sent Content-Length, be it zero
	Body   Body  // nil if there is none

	// Address, if positive, is the address of the upstream to try first, as Response
	// numbers them. Numbers beyond the last start again at the first.
	Address int
	// Wanted, if set, is asked after the request has waited in a queue. If it returns
	// false, the request is not sent.
	Wanted func() bool
	// OnAttempt, if set, is told each address of the upstream that the request is tried at.
	OnAttempt func(address *url.URL)
}

// Clone returns a copy of the request with text of its own. A listener only lends
// its buffers to a request, so whatever outlives the handler needs a copy.
func (r *Request) Clone() *Request {
	c := new(RequestCopy)
	c.Set(r)
	return &c.Request
}

// RequestCopy is a copy of a request, in memory that the next copy reuses.
type RequestCopy struct {
	Request
	text   []byte
	fields Header
}

// Set makes c a copy of r.
func (c *RequestCopy) Set(r *Request) {
	size := len(r.Method) + len(r.Host) + len(r.Target) + len(r.Upgrade)
	for _, f := range r.Header {
		size += len(f.Name) + len(f.Value)
	}
	c.text = slices.Grow(c.text[:0], size)
	own := func(s string) string {
		c.text = append(c.text, s...)
		return Borrow(c.text[len(c.text)-len(s):])
	}
	c.fields = slices.Grow(c.fields[:0], len(r.Header))
	for _, f := range r.Header {
		c.fields = append(c.fields, Field{own(f.Name), own(f.Value)})
	}
	c.Request = *r
	c.Method, c.Host, c.Target, c.Upgrade, c.Header = own(r.Method), own(r.Host), own(r.Target), own(r.Upgrade), slices.Clip(c.fields)
}

// Clear erases the copy, and keeps its memory unless that is unusually large.
func (c *RequestCopy) Clear() {
	const keptText = 4 << 10
	clear(c.text)
	c.Request = Request{}
	if cap(c.text) > keptText {
		*c = RequestCopy{}
	}
}

// Safe reports whether the method changes nothing (RFC 9110 section 9.2.1).
func (r *Request) Safe() bool {
	switch r.Method {
	case "GET", "HEAD", "OPTIONS", "TRACE", "QUERY", "PROPFIND", "REPORT", "SEARCH":
		return true
	}
	return false
}

// Idempotent reports whether sending the request twice does no harm.
func (r *Request) Idempotent() bool { return r.Safe() || r.Method == "PUT" || r.Method == "DELETE" }
