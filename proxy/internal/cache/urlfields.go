package cache

import (
	"cmp"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// urlFields is the set of a request's fields that shape the response without Vary saying so: a bit
// for each of forwardedParts, and otherURLFields for the rest.
type urlFields uint16

// forwardedParts are the fields from which an application builds URLs, in the order of a key.
var forwardedParts = [...]string{
	"x-forwarded-proto", "x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix",
	"x-forwarded-scheme", "x-forwarded-protocol", "x-forwarded-ssl", "x-forwarded-path", "x-forwarded-uri",
}

const otherURLFields urlFields = 1 << len(forwardedParts)

func urlFieldOf(f message.Field) urlFields {
	for i, name := range forwardedParts {
		if f.Is(name) {
			return 1 << i
		}
	}
	return otherURLFields
}

// appendTo adds the fields to a key, unless they say what Larder would have said itself.
func (has urlFields) appendTo(key []byte, req *message.Request) []byte {
	for i, name := range forwardedParts {
		if has&(1<<i) == 0 {
			continue
		}
		switch value := req.Header.Joined(name); {
		case name == "x-forwarded-proto" && value == req.Scheme && cmp.Or(req.Header.ForwardedProto(), req.Scheme) == req.Scheme:
		case name == "x-forwarded-host" && value != "" && value == req.Host && cmp.Or(req.Header.ForwardedHost(), req.Host) == req.Host:
		default:
			key = keying.AppendFacet(key, name, value)
		}
	}
	if has&otherURLFields == 0 {
		return key
	}
	for _, f := range req.Header {
		if f.IsOverride() || f.Is(esi.CapabilityField) { // an application that is offered ESI answers with markup
			key = keying.AppendFacet(key, f.Name, f.Value)
		}
	}
	for pair := range req.Header.ForwardedPairs {
		if pair.Is("host") {
			key = keying.AppendFacet(key, "forwarded-host", pair.Value)
		} else if pair.Is("proto") {
			key = keying.AppendFacet(key, "forwarded-proto", pair.Value)
		}
	}
	return key
}
