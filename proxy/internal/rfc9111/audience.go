package rfc9111

import (
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Audience ranks requests by the credentials they carry.
type Audience uint8

// The audiences, each stricter than the one before.
const (
	Anonymous Audience = iota
	WithCookie
	Authorized
)

// apiKeys are the usual fields for a token outside Authorization. They count as a
// Cookie does.
const apiKeys = "api-key,apikey,x-access-token,x-api-key,x-auth-token" //nolint:gosec // names, not keys

// Credentials names every field that identifies a user, separated by commas.
const Credentials = "authorization,cookie," + apiKeys

var apiKeyNames = strings.Split(apiKeys, ",")

// Carried is the set of fields in which a request has a cookie or an API key that is
// no part of its key.
type Carried uint8

// CarriesCookie is the bit for the Cookie field. The bits for API keys follow it.
const CarriesCookie Carried = 1

// APIKey returns the member of Carried for a request field, or zero unless it is one
// of the usual ones for a token outside Authorization.
func APIKey(f message.Field) Carried {
	if first := f.Name[0] | 0x20; first != 'a' && first != 'x' {
		return 0
	}
	for i, name := range apiKeyNames {
		if f.Is(name) {
			return CarriesCookie << (i + 1)
		}
	}
	return 0
}

// IsAPIKey reports whether APIKey knows a field.
func IsAPIKey(f message.Field) bool { return APIKey(f) != 0 }

// variedBy reports whether a response's Vary names every field of the set.
func (c Carried) variedBy(h message.Header) bool {
	for name := range h.List("Vary") {
		if f := (message.Field{Name: name}); f.Is("Cookie") {
			c &^= CarriesCookie
		} else {
			c &^= APIKey(f)
		}
	}
	return c == 0
}

// IsPage reports whether a media type is HTML, JSON or XML, the kinds in which an
// application says something of its user.
func IsPage(mediaType string) bool {
	_, subtype, _ := strings.Cut(mediaType, "/")
	return strings.HasSuffix(subtype, "html") || strings.HasSuffix(subtype, "json") ||
		(subtype == "xml" || strings.HasSuffix(subtype, "+xml")) && !strings.HasPrefix(mediaType, "image/")
}
