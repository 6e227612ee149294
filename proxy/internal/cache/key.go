package cache

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// identityFacet is the name under which a key has its Policy.Identity.
const identityFacet = "rule"

// fingerprint sets the request's key.
func (a *Answer) fingerprint() {
	p := a.policy
	key := keying.AppendKey(a.scratch.key[:0], a.Request.Scheme, a.Request.Host, a.Target)
	if a.urlFields != 0 {
		key = a.urlFields.appendTo(key, a.Request)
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

// appendKeyedParts extends a key by the fields, the cookies and the content that the policy adds to it.
func (a *Answer) appendKeyedParts(key []byte) []byte {
	p := a.policy
	for _, name := range p.KeyHeaders {
		key = keying.AppendVariant(key, name, &a.Header)
	}
	if a.cookies && len(p.KeyCookies) > 0 {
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
