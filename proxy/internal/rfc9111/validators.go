package rfc9111

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// IsCondition reports whether a request field asks for a response that suits
// only its sender: a precondition or a range.
func IsCondition(f message.Field) bool {
	switch f.Name[0] | 0x20 {
	case 'i':
		return f.IsAny("If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since", "If-Range")
	case 'r':
		return f.Is("Range")
	}
	return false
}

// WithoutConditions returns a copy of a request's header that asks for the whole response.
func WithoutConditions(h message.Header) message.Header {
	return slices.DeleteFunc(slices.Clone(h), IsCondition)
}

// Validators returns the request fields that revalidate a stored response.
func Validators(stored message.Header) message.Header {
	var h message.Header
	if etag := stored.Get("ETag"); etag != "" {
		h = append(h, message.Field{Name: "If-None-Match", Value: etag})
	}
	if modified := stored.Get("Last-Modified"); modified != "" {
		h = append(h, message.Field{Name: "If-Modified-Since", Value: modified})
	}
	return h
}

// Refresh returns a stored header updated by a 304 (RFC 9111 section 3.2). It
// returns false if the 304 speaks of another representation (section 4.3.4).
func Refresh(stored, fresh message.Header) (message.Header, bool) {
	if old, now := stored.Get("ETag"), fresh.Get("ETag"); old != "" && now != "" && !weakMatch(old, now) {
		return nil, false
	}
	// These describe the stored bytes, which a 304 does not change.
	fresh = fresh.Without("Content-Encoding", "Content-Range", "Content-MD5", "Content-Digest")
	if stored.Has("ETag") {
		fresh = fresh.Without("ETag")
	}
	// A compressing layer adds to Vary only where it sees a body, so a 304 may
	// name fewer fields than the stored bytes depend on.
	if fresh.Has("Vary") {
		for name := range stored.List("Vary") {
			if !fresh.Lists("Vary", name) {
				fresh = append(fresh, message.Field{Name: "Vary", Value: name})
			}
		}
	}
	kept := slices.DeleteFunc(slices.Clone(stored), func(f message.Field) bool { return fresh.Has(f.Name) })
	return append(kept, fresh...), true
}

// Precondition evaluates a GET's or HEAD's validators against a 2xx response,
// in the order of RFC 9110 section 13.2.2. It returns 304, 412, or 0 to go on.
func Precondition(request, response message.Header, now time.Time) int {
	etag := response.Get("ETag")
	if request.Has("If-Match") {
		if !listsTag(request, "If-Match", etag, strongMatch) {
			return http.StatusPreconditionFailed
		}
	} else if since, ok := parseDate(request.Get("If-Unmodified-Since"), now); ok {
		if modified, ok := parseDate(response.Get("Last-Modified"), now); ok && modified.After(since) {
			return http.StatusPreconditionFailed
		}
	}

	if request.Has("If-None-Match") {
		if listsTag(request, "If-None-Match", etag, weakMatch) {
			return http.StatusNotModified
		}
	} else if since, ok := parseDate(request.Joined("If-Modified-Since"), now); ok {
		modified, ok := parseDate(response.Get("Last-Modified"), now)
		if !ok { // RFC 9111 section 4.3.2
			modified, ok = parseDate(response.Get("Date"), now)
		}
		if ok && !modified.After(since) {
			return http.StatusNotModified
		}
	}
	return 0
}

// DeleteContent turns a response's header, in place, into that of an answer that leaves
// its content out, such as a 304 (RFC 9110 section 15.4.5).
func DeleteContent(h message.Header) message.Header {
	return slices.DeleteFunc(h, func(f message.Field) bool {
		return f.IsAny("Content-Type", "Content-Encoding", "Content-Language", "Content-Range",
			"Content-Disposition", "Content-MD5", "Content-Digest", "Trailer")
	})
}

func listsTag(request message.Header, name, etag string, match func(a, b string) bool) bool {
	for member := range request.List(name) {
		if member == "*" || etag != "" && match(member, etag) {
			return true
		}
	}
	return false
}

func weakMatch(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

func strongMatch(a, b string) bool { return a == b && !strings.HasPrefix(a, "W/") }
