package route

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// inspect makes the one pass over the request's fields that a hit needs.
func (t *Table) inspect(r *Route, req *message.Request) {
	req.SignedIn = req.Connection.SignedIn()
	kept := req.Header[:0]
	for _, f := range req.Header {
		switch {
		case !mayConcern(f):
		case isForwarding(f):
			r.Relayed = r.Relayed || ShowsRelay(f)
			if !t.trusts(req.Peer, f) {
				r.forged = r.forged || f.Is("Forwarded")
				continue
			}
			r.urlFields = true
		case isOverride(f) || f.Is(esi.CapabilityField):
			r.urlFields = true
		case f.Is("Authorization"):
			r.credentials = true
			if message.SignsInConnection(f.Value) {
				req.SignedIn = true
				req.Connection.SignIn()
			}
		case f.Is("Cookie") || rfc9111.IsAPIKey(f):
			r.credentials = true
		case rfc9111.IsCondition(f):
			r.Conditional = true
		case f.Is("Via"):
			r.Looped = r.Looped || strings.Contains(f.Value, t.name)
		}
		kept = append(kept, f)
	}
	req.Header = kept
}

// mayConcern rules out, at a glance, most of the fields that browsers send and that
// inspect has no case for.
func mayConcern(f message.Field) bool {
	switch f.Name[0] | 0x20 {
	case 'u', 'p':
		return false
	case 'a': // Accept and its like
		return len(f.Name) > 1 && f.Name[1]|0x20 != 'c'
	case 's': // Sec-*
		return len(f.Name) > 1 && f.Name[1]|0x20 != 'e'
	}
	return true
}

// trailerFilter keeps out of a request's trailer the fields that Larder has
// judged in its header: some servers merge the two (RFC 9110 section 6.5.1).
type trailerFilter struct{ message.Body }

func (b trailerFilter) Trailer() message.Header {
	return slices.DeleteFunc(b.Body.Trailer().Without("Host", "Authorization", "Cookie", "Via"), func(f message.Field) bool {
		return isForwarding(f) || isOverride(f) || rfc9111.IsAPIKey(f)
	})
}
