package route

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// fingerprint sets the request's key.
func (r *Route) fingerprint() {
	key := keying.AppendKey(r.scratch.key[:0], r.Request.Scheme, r.Request.Host, r.Target)
	if r.urlFields {
		key = appendURLFields(key, r.Request)
	}
	if r.rule != nil {
		key = r.appendRuleFacets(key)
	}
	if r.variantCookie {
		key = r.appendVariantCookie(key)
	}
	r.scratch.key = r.ESI.AppendFacet(key)
	r.Key = message.Borrow(r.scratch.key)
}

// appendURLFields adds to a key the fields from which an application builds
// URLs, unless they say what Larder would have said itself.
func appendURLFields(key []byte, req *message.Request) []byte {
	for _, name := range [...]string{
		"x-forwarded-proto", "x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix",
		"x-forwarded-scheme", "x-forwarded-protocol", "x-forwarded-ssl", "x-forwarded-path", "x-forwarded-uri",
	} {
		switch value, _, ok := req.Header.Line(name, 0); {
		case !ok:
		case name == "x-forwarded-proto" && req.Header.Joined(name) == req.Scheme && cmp.Or(req.Header.ForwardedProto(), req.Scheme) == req.Scheme:
		case name == "x-forwarded-host" && value != "" && req.Header.Joined(name) == req.Host && cmp.Or(req.Header.ForwardedHost(), req.Host) == req.Host:
		default:
			key = keying.AppendFacet(key, name, req.Header.Joined(name))
		}
	}
	for _, f := range req.Header {
		if isOverride(f) || f.Is(esi.CapabilityField) { // an application that is offered ESI answers with markup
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

// appendRuleFacets extends a key by the rule itself, so that what was stored
// under one rule is not served under another, and by what the rule adds.
func (r *Route) appendRuleFacets(key []byte) []byte {
	rule := r.rule
	key = keying.AppendFacet(key, "rule", rule.ID)
	for _, name := range rule.Key.Headers {
		key = keying.AppendVariant(key, strings.ToLower(name), &r.Header)
	}
	for pair := range r.Header.Cookies {
		if wildcard.Any(rule.Key.Cookies, message.NameOf(pair)) {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	if r.CachedPost {
		key = keying.AppendFacet(key, "method", r.Request.Method)
		key = keying.AppendVariant(key, "content-encoding,content-type", &r.Header)
		sum := sha256.Sum256(r.Content)
		key = keying.AppendFacet(key, "body", hex.EncodeToString(sum[:]))
	}
	return key
}

// appendVariantCookie extends a key by rfc9111.VariantCookie, unless the rule has keyed
// that cookie already.
func (r *Route) appendVariantCookie(key []byte) []byte {
	if r.rule != nil && wildcard.Any(r.rule.Key.Cookies, rfc9111.VariantCookie) || r.rule.keysField("Cookie") {
		return key
	}
	for pair := range r.Header.Cookies {
		if message.NameOf(pair) == rfc9111.VariantCookie {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	return key
}
