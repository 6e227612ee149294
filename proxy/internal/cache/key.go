package cache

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

// identityFacet is the name under which a key has its Policy.Identity.
const identityFacet = "rule"

// fingerprint sets the request's key.
func (a *Answer) fingerprint() {
	p := a.policy
	key := keying.AppendKey(a.scratch.key[:0], a.Request.Scheme, a.Request.Host, a.Target)
	if a.urlFields {
		key = appendURLFields(key, a.Request)
	}
	a.Former.From = len(key)
	if p.Identity != "" {
		key = keying.AppendFacet(key, identityFacet, p.Identity)
	}
	a.Former.To, a.Former.Text = len(key), p.formerFacet
	key = a.appendKeyedParts(append(key, a.Facets...))
	if a.variantCookie {
		key = a.appendVariantCookie(key)
	}
	a.scratch.key = a.ESI.AppendFacet(key)
	a.Key = message.Borrow(a.scratch.key)
}

// identityOf returns the Policy.Identity under which a key was made, and the rest of the key.
func identityOf(key string) (before, identity, after string) {
	before, rest, _ := strings.Cut(key, "\n"+identityFacet+"=")
	end := strings.IndexByte(rest+"\n", '\n')
	return before, rest[:end], rest[end:]
}

// Renamer returns a function that gives each key whose identity is in the map the identity
// that it maps to, and leaves any other key as it is.
func Renamer(identities map[string]string) func(key string) string {
	return func(key string) string {
		before, old, after := identityOf(key)
		switch identity, renamed := identities[old]; {
		case !renamed:
			return key
		case identity == "":
			return before + after
		default:
			return string(keying.AppendFacet([]byte(before), identityFacet, identity)) + after
		}
	}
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

// appendKeyedParts extends a key by the fields, the cookies and the content that the policy adds to it.
func (a *Answer) appendKeyedParts(key []byte) []byte {
	p := a.policy
	for _, name := range p.KeyHeaders {
		key = keying.AppendVariant(key, name, &a.Header)
	}
	if a.credentials && len(p.KeyCookies) > 0 {
		for pair := range a.Header.Cookies {
			if wildcard.Any(p.KeyCookies, message.NameOf(pair)) {
				key = keying.AppendSecret(key, "cookie", pair)
			}
		}
	}
	if a.CachedPost {
		key = keying.AppendFacet(key, "method", a.Request.Method)
		key = keying.AppendVariant(key, "content-encoding,content-type", &a.Header)
		sum := sha256.Sum256(a.Content)
		key = keying.AppendFacet(key, "body", hex.EncodeToString(sum[:]))
	}
	return key
}

// appendVariantCookie extends a key by rfc9111.VariantCookie, unless the policy has keyed
// that cookie already.
func (a *Answer) appendVariantCookie(key []byte) []byte {
	if wildcard.Any(a.policy.KeyCookies, rfc9111.VariantCookie) || a.policy.keysField("Cookie") {
		return key
	}
	for pair := range a.Header.Cookies {
		if message.NameOf(pair) == rfc9111.VariantCookie {
			key = keying.AppendSecret(key, "cookie", pair)
		}
	}
	return key
}
