package route

import (
	"net/netip"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// nameStartsWith reports whether a field's name has a prefix, which is given in lower
// case. An underscore counts as a hyphen, as it does for CGI and its heirs.
func nameStartsWith(f message.Field, prefix string) bool {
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

// isForwarding reports whether a field is one in which a proxy says where a request came from.
func isForwarding(f message.Field) bool {
	return nameStartsWith(f, "x-forwarded-") || nameStartsWith(f, "x-real-ip") || f.Is("Forwarded")
}

// ShowsRelay reports whether a forwarding field says that the peer is not the
// client. Plugins send X-Forwarded-Proto themselves.
func ShowsRelay(f message.Field) bool { return isForwarding(f) && !f.Is("X-Forwarded-Proto") }

// isOverride reports whether a field makes some frameworks serve another URL
// or method than the request names. Anyone may send one, so it joins the key.
func isOverride(f message.Field) bool {
	return f.Name[0]|0x20 == 'x' && (nameStartsWith(f, "x-original-url") || nameStartsWith(f, "x-rewrite-url") ||
		nameStartsWith(f, "x-http-method") || nameStartsWith(f, "x-method-override") || nameStartsWith(f, "x-script-name"))
}

// trusts reports whether a forwarding field may pass. No proxy writes one with
// underscores, but one may let a client's through.
func (t *Table) trusts(peer netip.Addr, f message.Field) bool {
	return t.trusted.Contains(peer) && !strings.Contains(f.Name, "_")
}

// ForwardedHTTPS reports whether a trusted proxy says that the client used HTTPS.
func ForwardedHTTPS(h message.Header) bool {
	return h.Lists("X-Forwarded-Proto", "https") ||
		strings.Contains(strings.ToLower(strings.ReplaceAll(h.Joined("Forwarded"), `"`, "")), "proto=https")
}
