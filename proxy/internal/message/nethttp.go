package message

import (
	"io"
	"maps"
	"net/http"
	"slices"
)

// FromHTTP converts net/http's header, which HTTP/3 to clients and HTTP/2 to the upstream use.
func FromHTTP(header http.Header) Header {
	h := make(Header, 0, len(header))
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			h = append(h, Field{name, Trim(value)})
		}
	}
	return h
}

// AddTo adds the fields to net/http's header.
func (h Header) AddTo(header http.Header) {
	for _, f := range h {
		header.Add(f.Name, f.Value)
	}
}

// HTTPBody adapts a net/http body, whose trailer appears in *trailer at its end.
func HTTPBody(body io.ReadCloser, trailer *http.Header) Body { return httpBody{body, trailer} }

type httpBody struct {
	io.ReadCloser
	trailer *http.Header
}

func (httpBody) Ready() bool       { return false }
func (b httpBody) Trailer() Header { return FromHTTP(*b.trailer).EndToEnd(nil) }
