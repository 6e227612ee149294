package message

import (
	"cmp"
	"net/netip"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// ForwardedPairs yields the parameters of all elements of Forwarded (RFC 7239), with
// their values as written. Applications differ on whether quotes hide a delimiter, so
// none does here.
func (h Header) ForwardedPairs(yield func(Field) bool) {
	for line, next, ok := h.Line("Forwarded", 0); ok; line, next, ok = h.Line("Forwarded", next) {
		for pair := range strings.FieldsFuncSeq(line, func(r rune) bool { return r == ',' || r == ';' }) {
			name, value, _ := strings.Cut(pair, "=")
			if !yield(Field{Trim(name), value}) {
				return
			}
		}
	}
}

func (h Header) firstForwarded(name string) string {
	for pair := range h.ForwardedPairs {
		if pair.Is(name) {
			return strings.Trim(pair.Value, " \t\"")
		}
	}
	return ""
}

// ForwardedHost returns the first host in Forwarded, or "" if that is missing or invalid.
func (h Header) ForwardedHost() string {
	if host := h.firstForwarded("host"); httpguts.ValidHostHeader(host) {
		return host
	}
	return ""
}

// ForwardedProto returns the first proto in Forwarded, or "" if that is missing or
// is no scheme of the web.
func (h Header) ForwardedProto() string {
	proto := h.firstForwarded("proto")
	for _, scheme := range [...]string{"http", "https", "ws", "wss"} {
		if strings.EqualFold(proto, scheme) {
			return scheme
		}
	}
	return ""
}

// ForwardedFor returns the clients in Forwarded as X-Forwarded-For lists them: bare
// addresses, and "unknown" in the place of one that is hidden.
func (h Header) ForwardedFor() (clients []string) {
	for pair := range h.ForwardedPairs {
		if !pair.Is("for") {
			continue
		}
		node := strings.Trim(pair.Value, " \t\"")
		addr, err := netip.ParseAddr(node) // Some proxies leave out the brackets of IPv6.
		if err != nil {
			name, _ := SplitHost(node)
			addr, err = netip.ParseAddr(strings.Trim(name, "[]"))
		}
		if err != nil {
			clients = append(clients, "unknown")
		} else {
			clients = append(clients, addr.WithZone("").String())
		}
	}
	return clients
}

// OriginalHost returns the host that the client asked the first proxy for. Like
// OriginalScheme and OriginalClient, it believes the forwarding fields, so it is for
// a request from which routing has removed the untrusted ones.
func (r *Request) OriginalHost() string {
	return cmp.Or(r.Header.firstMember("X-Forwarded-Host"), r.Header.ForwardedHost(), r.Host)
}

// OriginalScheme returns the scheme by which the client reached the first proxy.
func (r *Request) OriginalScheme() string {
	return cmp.Or(strings.ToLower(r.Header.firstMember("X-Forwarded-Proto")), r.Header.ForwardedProto(), r.Scheme)
}

// OriginalClient returns the address of the first proxy's client.
func (r *Request) OriginalClient() string {
	if client := r.Header.firstMember("X-Forwarded-For"); client != "" {
		return client
	}
	if clients := r.Header.ForwardedFor(); len(clients) > 0 {
		return clients[0]
	}
	return r.Peer.String()
}

func (h Header) firstMember(name string) string {
	first, _, _ := strings.Cut(h.Get(name), ",")
	return Trim(first)
}
