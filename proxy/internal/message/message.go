package message

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/net/http/httpguts"
)

// Unknown is the Length of a body whose size is not known ahead.
const Unknown = -1

// ErrClosed is what a request's Body returns once it has been closed.
var ErrClosed = errors.New("the body has been closed")

// Body is a message's content. Read returns io.EOF only if the body is whole.
// Close may be called from any goroutine, more than once, and interrupts a Read.
type Body interface {
	io.ReadCloser
	// Ready reports whether Read has something to return without waiting.
	Ready() bool
	// Trailer is valid once Read has returned io.EOF.
	Trailer() Header
}

// Lender is a Body whose bytes lie in memory, and need not be copied.
type Lender interface {
	// Lend is Read of at most limit bytes, which are valid until the next call. No
	// other goroutine may close the body meanwhile.
	Lend(limit int) ([]byte, error)
}

// Seeker is a Body that reaches a part without reading what comes before it.
type Seeker interface {
	// Narrow cuts the body down to a part. It comes before the first Read.
	Narrow(start, length int64)
}

// Content is a complete body that lies in memory, in one or more chunks.
type Content interface {
	Len() int64
	// At returns the bytes from offset to the end of the chunk that holds it.
	At(offset int64) []byte
}

// Request is a request in origin form.
type Request struct {
	Method  string
	Scheme  string
	Host    string
	Target  string // path and query, as sent
	Version string // "1.0", "1.1", "2" or "3"
	Header  Header // without Host
	Peer    netip.Addr

	Connection *Connection // the client's; nil for a request of Larder's own
	// SignedIn means that the upstream knows the user by the connection, so the request
	// must go over one that is Connection's alone. Routing sets it.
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

// Borrow views b as a string that is valid until b changes.
func Borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Response is a response with end-to-end fields only.
type Response struct {
	Status int
	Phrase string // the standard one if empty
	Header Header
	Length int64 // as Content-Length states it, also for HEAD; or Unknown
	Body   Body  // nil if there is none

	Address int // which of the upstream's addresses sent it, from 1; otherwise zero

	// Tunnel is the upstream's connection after a 101.
	Tunnel io.ReadWriteCloser
}

// Inform receives the 1xx responses to a request, other than 100 and 101. It is
// never called once the final response has been returned.
type Inform func(res *Response)

// Close releases the response's connection.
func (r *Response) Close() {
	if r.Body != nil {
		_ = r.Body.Close()
	}
	if r.Tunnel != nil {
		_ = r.Tunnel.Close()
	}
}

// Bodiless reports whether a status never has content (RFC 9112 section 6.3).
func Bodiless(status int) bool {
	return status < 200 || status == http.StatusNoContent || status == http.StatusNotModified
}

// AppendHead appends the status line, the fields and a known Content-Length,
// without the closing blank line.
func (r *Response) AppendHead(dst []byte) []byte {
	dst = append(dst, "HTTP/1.1 "...)
	dst = strconv.AppendInt(dst, int64(r.Status), 10)
	dst = append(dst, ' ')
	if r.Phrase != "" {
		dst = append(dst, r.Phrase...)
	} else {
		dst = append(dst, http.StatusText(r.Status)...)
	}
	dst = r.Header.AppendTo(append(dst, '\r', '\n'))
	if r.Length != Unknown && !Bodiless(r.Status) {
		dst = AppendLength(dst, r.Length)
	}
	return dst
}

// AppendLength appends a Content-Length line.
func AppendLength(dst []byte, length int64) []byte {
	dst = append(dst, "Content-Length: "...)
	return append(strconv.AppendInt(dst, length, 10), '\r', '\n')
}

// ParseHead reads an HTTP/1 status line and the fields that follow it. All
// fields are kept, and Length is left Unknown.
func ParseHead(head string) (Response, error) {
	line, block, _ := strings.Cut(head, "\n")
	line = strings.TrimSuffix(line, "\r")
	version, rest, _ := strings.Cut(line, " ")
	code, phrase, _ := strings.Cut(rest, " ")
	status, ok := ParseDigits(code)
	if version != "HTTP/1.1" && version != "HTTP/1.0" || !ok || len(code) != 3 || status < 100 ||
		!httpguts.ValidHeaderFieldValue(phrase) {
		return Response{}, fmt.Errorf("malformed status line %.40q", line)
	}
	header, err := ParseHeader(block)
	return Response{Status: int(status), Phrase: phrase, Header: header, Length: Unknown}, err
}

// ParseDigits reads a run of decimal digits and nothing else. A value too
// large for an int64 saturates.
func ParseDigits(s string) (n int64, ok bool) {
	const limit = 1<<63 - 1
	for i := range len(s) {
		digit := int64(s[i] - '0')
		switch {
		case digit > 9:
			return 0, false
		case n > (limit-digit)/10:
			n = limit
		default:
			n = n*10 + digit
		}
	}
	return n, s != ""
}

// Text returns a plain-text response of Larder's own.
func Text(status int, text string) *Response {
	text += "\n"
	return &Response{
		Status: status,
		Header: Header{{"Content-Type", "text/plain; charset=utf-8"}, {"X-Content-Type-Options", "nosniff"}},
		Length: int64(len(text)),
		Body:   Bytes([]byte(text), nil),
	}
}

// DateField returns the Date of a response that is made at now.
func DateField(now time.Time) Field { return Field{"Date", now.UTC().Format(http.TimeFormat)} }
