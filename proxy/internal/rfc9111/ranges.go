package rfc9111

import (
	"net/http"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Span is a part of a body.
type Span struct{ Start, Length int64 }

// End is the offset that follows the span.
func (s Span) End() int64 { return s.Start + s.Length }

// Range applies a GET's Range and If-Range to a 200 response of the given size
// (RFC 9110 section 14). It returns 206 and the part to send, 416, or 200 for
// the whole, which is also the answer to several ranges and to a malformed one.
func Range(request, response message.Header, size int64, now time.Time) (status int, part Span) {
	whole := Span{0, size}
	unit, spec, _ := strings.Cut(request.Joined("Range"), "=")
	first, last, ok := strings.Cut(strings.Trim(spec, ", \t"), "-")
	if !ok || !strings.EqualFold(unit, "bytes") || size == 0 || !ifRange(request, response, now) {
		return http.StatusOK, whole
	}
	start, hasStart := message.ParseDigits(first)
	end, hasEnd := message.ParseDigits(last)
	switch {
	case first == "" && hasEnd: // A suffix range asks for the last bytes.
		start, end = size-min(end, size), size-1
	case hasStart && last == "":
		end = size - 1
	case !hasStart || !hasEnd || end < start:
		return http.StatusOK, whole
	}
	if start >= size {
		return http.StatusRequestedRangeNotSatisfiable, Span{}
	}
	return http.StatusPartialContent, Span{start, min(end, size-1) - start + 1}
}

// ifRange applies RFC 9110 section 13.1.5: only a strong validator counts.
func ifRange(request, response message.Header, now time.Time) bool {
	validator, _, present := request.Line("If-Range", 0)
	if !present {
		return true
	}
	wanted, isDate := parseDate(validator, now)
	if !isDate {
		return validator != "" && strongMatch(validator, response.Get("ETag"))
	}
	modified, strong := strongDate(response, now)
	return strong && modified.Equal(wanted)
}

// strongDate returns Last-Modified if it is a strong validator (RFC 9110 section 8.8.2.2).
func strongDate(response message.Header, now time.Time) (modified time.Time, strong bool) {
	modified, ok := parseDate(response.Get("Last-Modified"), now)
	date, dated := parseDate(response.Get("Date"), now)
	return modified, ok && dated && date.After(modified)
}

// StrongValidator returns the ETag or date that identifies a response in If-Range, or "".
func StrongValidator(response message.Header, now time.Time) string {
	if etag := response.Get("ETag"); etag != "" {
		if !strongMatch(etag, etag) {
			return ""
		}
		return etag
	}
	if _, strong := strongDate(response, now); strong {
		return response.Get("Last-Modified")
	}
	return ""
}

// ContentRange returns the part that a 206 says it has, and the size of the whole.
func ContentRange(response message.Header) (part Span, size int64, ok bool) {
	unit, spec, _ := strings.Cut(response.Joined("Content-Range"), " ")
	span, total, _ := strings.Cut(spec, "/")
	first, last, _ := strings.Cut(span, "-")
	start, hasStart := message.ParseDigits(first)
	end, hasEnd := message.ParseDigits(last)
	size, hasSize := message.ParseDigits(total)
	if !strings.EqualFold(unit, "bytes") || !hasStart || !hasEnd || !hasSize || end < start || end >= size {
		return Span{}, 0, false
	}
	return Span{start, end - start + 1}, size, true
}
