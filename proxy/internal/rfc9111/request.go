package rfc9111

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// RequestDirectives are what a request's Cache-Control asks of a cache.
type RequestDirectives struct {
	NoStore, OnlyIfCached bool

	noCache          bool
	maxAge, minFresh delta
}

// ParseRequestDirectives reads a request's Cache-Control, or its Pragma if it has none.
func ParseRequestDirectives(h message.Header) RequestDirectives {
	d := RequestDirectives{noCache: !h.Has("Cache-Control") && h.Lists("Pragma", "no-cache")}
	for member := range h.List("Cache-Control") {
		switch name, argument := splitDirective(member); name {
		case "no-store":
			d.NoStore = true
		case "only-if-cached":
			d.OnlyIfCached = true
		case "no-cache":
			d.noCache = true
		case "max-age":
			d.maxAge.lower(argument)
		case "min-fresh":
			d.minFresh.lower(argument)
		}
	}
	return d
}

// Refuse reports whether the client wants a response of this age validated
// before it is used.
func (d RequestDirectives) Refuse(f Freshness, age time.Duration) bool {
	return d.noCache || d.maxAge.set && age >= d.maxAge.value || d.minFresh.set && f.Lifetime-age < d.minFresh.value
}
