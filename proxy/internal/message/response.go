package message

import (
	"io"
	"net/http"
	"strconv"
	"time"
)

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
