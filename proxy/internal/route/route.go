// Package route turns a request and the rules into a plan for the engine: which
// fields are trusted, whose credentials it carries, its key, its policy and its origin.
package route

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Route is what routing has decided for one request. It may be reused for the next,
// with its scratch space, so that routing a hit allocates nothing.
type Route struct {
	engine.Plan
	Facts

	scratch scratch
}

// scratch holds the text of a plan where that is not the request's own.
type scratch struct {
	key, target, cookies []byte
	parameters           []string
	header               message.Header
}

// Facts is what routing has learnt that is no concern of the engine's.
type Facts struct {
	// Refusal, if it has a status, is why the request is not served at all.
	Refusal Refusal
	// Relayed means that a forwarding field, trusted or not, says that the peer is
	// not the client.
	Relayed bool

	rule          *rule // nil if none matches
	urlFields     bool  // the request has fields that shape the response without Vary saying so
	credentials   bool  // it has a cookie, an API key or Authorization
	variantCookie bool  // it has rfc9111.VariantCookie
	forged        bool  // it had a Forwarded field from a peer that is not trusted
}

// Refusal is an error to answer a request with.
type Refusal struct {
	Status int
	Cause  string
}

// Reset lets go of the request.
func (r *Route) Reset() {
	if r.OwnHeader {
		clear(r.scratch.header)
	}
	r.Plan, r.Facts = engine.Plan{}, Facts{}
}

// Rule returns the rule that the request matched, or nil.
func (r *Route) Rule() *config.Rule {
	if r.rule == nil {
		return nil
	}
	return &r.rule.Rule
}

// Route fills in r, which is new or has been Reset. It first removes from req what
// the upstream may not see, so that the key is made from what it will see.
func (t *Table) Route(r *Route, req *message.Request, arrived time.Time) {
	req.Header = req.Header.EndToEnd(isForwarding)
	t.inspect(r, req)
	if req.Length == message.Unknown {
		req.Body = trailerFilter{req.Body}
	}
	r.Request, r.Arrived, r.Target, r.Header = req, arrived, req.Target, req.Header

	var unambiguous bool
	if r.rule, unambiguous = t.match(req); !unambiguous {
		r.Refusal = Refusal{http.StatusBadRequest, "the path has dot segments, escapes or separators that make it ambiguous"}
		return
	}
	to := &t.fallback
	if r.rule != nil {
		to = &r.rule.destination
	}
	r.Origin, r.Policy, r.SelectURL = to.origin(r.forged), &to.policy, to.selectURL
	r.ESI, r.ResponseEdit = to.esi, to.responseEdit

	switch {
	case req.Upgrade != "":
		r.Bypass = vocab.Upgrade
	case req.Method != http.MethodGet && req.Method != http.MethodHead:
		r.Bypass = vocab.Method
	case req.Body != nil:
		r.Bypass = vocab.RequestBody
	}
	if r.rule != nil {
		r.applyRule()
	}
	if r.credentials && r.Bypass == vocab.None {
		r.rankCredentials(t.analytics)
	}
	if req.SignedIn { // no field names the user, so no rule can make it part of the key
		r.Audience, r.OwnConnection = rfc9111.Authorized, true
	}
	if r.Bypass == vocab.None {
		r.fingerprint()
		r.TakesCoding = r.Conditional && len(t.codings) > 0 && keying.Coding(&req.Header, t.codings) != ""
	}
}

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
