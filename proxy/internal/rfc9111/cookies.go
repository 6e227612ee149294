package rfc9111

import (
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// IsAnalytics reports whether a cookie's name is among those that only scripts in the
// browser read. Some servers end a cookie at a comma or a space, so a cookie whose value
// could hide a second cookie never counts as an analytics cookie.
func IsAnalytics(names *wildcard.Set, pair string) bool {
	name, value, paired := strings.Cut(pair, "=")
	if !paired || !names.Has(name) {
		return false
	}
	for i := range len(pair) {
		if c := pair[i]; c == ',' || c <= ' ' {
			return i > len(name) && !strings.Contains(value[i-len(name):], "=")
		}
	}
	return true
}

// VariantCookie is the cookie by which Magento selects the variant of a page, such as
// a customer group's prices, without saying so in Vary. It always joins the key.
const VariantCookie = "X-Magento-Vary"

// ChangesVariantCookie reports whether a response sets VariantCookie to another value
// than its request had. It is then a page of the new variant, under the key of the old.
func ChangesVariantCookie(request, response message.Header) bool {
	for line, next, ok := response.Line("Set-Cookie", 0); ok; line, next, ok = response.Line("Set-Cookie", next) {
		pair, _, _ := strings.Cut(line, ";")
		if name, value := message.CutPair(pair); name == VariantCookie && value != variantCookie(request) {
			return true
		}
	}
	return false
}

// variantCookie returns the value of a request's first VariantCookie, which is the one
// that PHP reads.
func variantCookie(request message.Header) string {
	for pair := range request.Cookies {
		if name, value := message.CutPair(pair); name == VariantCookie {
			return value
		}
	}
	return ""
}
