// Package esi reads Edge Side Includes: which responses have them, and the markup
// itself. It knows include, remove, comment and <!--esi. Package respond assembles pages.
package esi

import (
	"net/http"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// The field by which a request offers ESI to the application, and Larder's member of it.
const (
	CapabilityField = "Surrogate-Capability"
	Capability      = `larder="ESI/1.0"`
)

// Marker is the field by which a response asks for ESI.
var Marker = message.Field{Name: "Surrogate-Control", Value: `content="ESI/1.0"`}

// Mode says which responses to a request are read for ESI.
type Mode uint8

// The modes.
const (
	Off        Mode = iota
	Negotiated      // responses that ask for ESI in Surrogate-Control
	Forced          // those responses, and all HTML and XML
)

// facetName is not a valid field name, so it cannot collide with a field that a rule adds to the key.
const facetName = "(esi)"

var facets = [...]string{Negotiated: "true", Forced: "force"}

// AppendFacet extends a key by the mode, so that markup which was stored for assembly
// is never served as it is.
func (m Mode) AppendFacet(key []byte) []byte {
	if m == Off {
		return key
	}
	return keying.AppendFacet(key, facetName, facets[m])
}

// ModeOf returns the mode under which a key was made.
func ModeOf(key string) Mode {
	switch _, value, found := strings.Cut(key, "\n"+facetName+"="); {
	case !found:
		return Off
	case strings.HasPrefix(value, facets[Forced]):
		return Forced
	}
	return Negotiated
}

// Covers reports whether a resource whose responses have this header is read for ESI.
// Forced leaves out JSON and plain text, because a < that a stranger wrote is not escaped there.
func (m Mode) Covers(h message.Header) bool {
	if m == Off {
		return false
	}
	for member := range h.List("Surrogate-Control") {
		if directive, applies := rfc9111.SurrogateDirective(member); applies && strings.Contains(directive, "ESI/1.0") {
			return true
		}
	}
	mediaType := h.MediaType()
	return m == Forced && rfc9111.IsPage(mediaType) && !strings.HasSuffix(mediaType, "json")
}

// MayHide reports whether the answer to a client's validators or range may stand for a
// page with markup. Several ranges, or one under If-Range, need not show their type.
func (m Mode) MayHide(res *message.Response) bool {
	if m == Off || !rfc9111.AnswersCondition(res.Status) {
		return false
	}
	mediaType := res.Header.MediaType()
	return m.Covers(res.Header) || m == Forced && res.Status == http.StatusPartialContent && (mediaType == "" || mediaType == "multipart/byteranges")
}

// Reads reports whether a response's content is a whole document to be read for ESI.
func (m Mode) Reads(res *message.Response) bool {
	return m != Off && !message.Bodiless(res.Status) && res.Status != http.StatusPartialContent && m.Covers(res.Header)
}
