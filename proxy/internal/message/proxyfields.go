package message

import (
	"net/http"
	"strings"
)

// StartsWith reports whether a field's name has a prefix, which is given in lower
// case. An underscore counts as a hyphen, as it does for CGI and its heirs.
func (f Field) StartsWith(prefix string) bool {
	if len(f.Name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if c := f.Name[i]; c|0x20 != prefix[i] && (c != '_' || prefix[i] != '-') {
			return false
		}
	}
	return true
}

// IsForwarding reports whether a field is one in which a proxy says where a request came from.
func (f Field) IsForwarding() bool {
	return f.StartsWith("x-forwarded-") || f.StartsWith("x-real-ip") || f.Is("Forwarded")
}

// ShowsRelay reports whether a forwarding field says that the peer is not the
// client. Plugins send X-Forwarded-Proto themselves.
func (f Field) ShowsRelay() bool { return f.IsForwarding() && !f.Is("X-Forwarded-Proto") }

// IsOverride reports whether a field makes some frameworks serve another URL
// or method than the request names. Anyone may send one, so it joins the key.
func (f Field) IsOverride() bool {
	return f.Name[0]|0x20 == 'x' && (f.StartsWith("x-original-url") || f.StartsWith("x-rewrite-url") ||
		f.StartsWith("x-http-method") || f.StartsWith("x-method-override") || f.StartsWith("x-script-name"))
}

// ForwardedHTTPS reports whether a trusted proxy says that the client used HTTPS.
func (h Header) ForwardedHTTPS() bool {
	return h.Lists("X-Forwarded-Proto", "https") ||
		strings.Contains(strings.ToLower(strings.ReplaceAll(h.Joined("Forwarded"), `"`, "")), "proto=https")
}

// MaxForwards returns how many more times the request may be forwarded. Only OPTIONS
// and TRACE are limited (RFC 9110 section 7.6.2), and only by a field that is one number.
func (r *Request) MaxForwards() (hops int64, limited bool) {
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return 0, false
	}
	return ParseDigits(r.Header.Joined("Max-Forwards"))
}
