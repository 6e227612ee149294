package route

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Provenance is what a request's fields have said of the way by which it came.
type Provenance struct {
	// Relayed means that a forwarding field, trusted or not, says that the peer is not the client.
	Relayed bool
	Looped  bool // it has been through this process before
	forged  bool // it had a Forwarded field from a peer that is not trusted
}

// Admit removes from a request what the upstream may not see: hop-by-hop fields, and the
// forwarding fields that are not trusted. So the key is made from what the upstream will see.
func (t *Table) Admit(req *message.Request) (from Provenance) {
	req.Header = req.Header.EndToEnd(message.Field.IsForwarding)
	kept := req.Header[:0]
	for _, f := range req.Header {
		switch first := f.Name[0] | 0x20; {
		case first == 'v' && f.Is("Via"):
			from.Looped = from.Looped || strings.Contains(f.Value, t.opts.Name)
		case (first == 'x' || first == 'f') && f.IsForwarding():
			from.Relayed = from.Relayed || f.ShowsRelay()
			if !t.trusts(req.Peer, f) {
				from.forged = from.forged || f.Is("Forwarded")
				continue
			}
		}
		kept = append(kept, f)
	}
	req.Header = kept
	if req.Length == message.Unknown {
		req.Body = trailerFilter{req.Body}
	}
	return from
}

// trusts reports whether a forwarding field may pass. No proxy writes one with
// underscores, but one may let a client's through.
func (t *Table) trusts(peer netip.Addr, f message.Field) bool {
	return slices.ContainsFunc(t.spec.Trusted, func(network netip.Prefix) bool { return network.Contains(peer) }) && !strings.Contains(f.Name, "_")
}

// trailerFilter keeps out of a request's trailer the fields that Larder has
// judged in its header: some servers merge the two (RFC 9110 section 6.5.1).
type trailerFilter struct{ message.Body }

func (b trailerFilter) Trailer() message.Header {
	return slices.DeleteFunc(b.Body.Trailer().Without("Host", "Authorization", "Cookie", "Via"), func(f message.Field) bool {
		return f.IsForwarding() || f.IsOverride() || rfc9111.IsAPIKey(f)
	})
}
