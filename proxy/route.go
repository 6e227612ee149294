package proxy

import (
	"net/http"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/upstream"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// route is how one request is to be handled.
type route struct {
	upstream *upstream.Upstream
	policy   *rfc9111.Policy
	bypass   vocab.Reason // why the cache has no part in it, if so
	span     trace.Span   // nil unless tracing is on

	rule    *rule  // nil if none matches
	target  string // as it is keyed, and sent on a fill
	shaped  bool   // the rule has left something out of the key, so a fill differs from the request
	blind   bool   // it has left out what it does not name, which may matter to this client
	isQuery bool   // a POST or QUERY under a rule that caches them
	content []byte // its body, if that is part of the key

	audience    rfc9111.Audience
	conditional bool // it has validators or a range
	steered     bool // it has fields that shape URLs
	relayed     bool // a forwarding field, trusted or not, says that the peer is not the client
	forged      bool // it had a Forwarded field from a peer that is not trusted
}

// chooseRoute leaves in the request only what the upstream may see, so that the
// key is made from the same, and decides how to handle it. It returns false if
// it has answered the request itself.
func (x *exchange) chooseRoute() bool {
	req := x.req
	req.Header = req.Header.EndToEnd(isForwarding)
	x.inspect()
	if req.Length == message.Unknown {
		req.Body = trailerFilter{req.Body}
	}
	x.asker.Header, x.target = req.Header, req.Target

	router := x.p.router.Load()
	x.upstream, x.policy = router.upstream, &router.policy
	var plain bool
	if x.rule, plain = router.match(req); !plain {
		x.refuse(http.StatusBadRequest, vocab.BadRequest, "the path has dot segments, escapes or separators that make it ambiguous")
		return false
	}

	switch {
	case req.Upgrade != "":
		x.bypass = vocab.Upgrade
	case req.Method != http.MethodGet && req.Method != http.MethodHead:
		x.bypass = vocab.Method
	case req.Body != nil:
		x.bypass = vocab.RequestBody
	}
	return x.rule == nil || x.applyRule()
}

// inspect makes the one pass over the request's fields that a hit needs.
func (x *exchange) inspect() {
	kept := x.req.Header[:0]
	for _, f := range x.req.Header {
		switch {
		case isForwarding(f):
			x.relayed = x.relayed || !f.Is("X-Forwarded-Proto") // which plugins send too
			if !x.trusts(f) {
				x.forged = x.forged || f.Is("Forwarded")
				continue
			}
			x.steered = true
		case isOverride(f):
			x.steered = true
		case f.Is("Authorization"):
			x.audience = rfc9111.Authorized
		case f.Is("Cookie") || isAPIKey(f):
			x.audience = max(x.audience, rfc9111.WithCookie)
		case rfc9111.IsCondition(f):
			x.conditional = true
		}
		kept = append(kept, f)
	}
	x.req.Header = kept
}

// trailerFilter keeps out of a request's trailer the fields that Larder has
// judged in its header: some servers merge the two (RFC 9110 section 6.5.1).
type trailerFilter struct{ message.Body }

func (b trailerFilter) Trailer() message.Header {
	return slices.DeleteFunc(b.Body.Trailer().Without("Host", "Authorization", "Cookie", "Via"), func(f message.Field) bool {
		return isForwarding(f) || isOverride(f) || isAPIKey(f)
	})
}

// apiKeys are the usual fields for a token outside Authorization. They count as
// a Cookie does. The list is in the form of a canonical Vary.
const apiKeys = "api-key,apikey,x-access-token,x-api-key,x-auth-token" //nolint:gosec // names, not keys

var apiKeyNames = strings.Split(apiKeys, ",")

func isAPIKey(f message.Field) bool { return f.IsAny(apiKeyNames...) }

// fingerprint sets the request's key.
func (x *exchange) fingerprint() {
	x.keyBuf = keying.AppendKey(x.keyBuf[:0], x.req.Scheme, x.req.Host, x.target)
	if x.steered {
		x.keyBuf = appendSteering(x.keyBuf, x.req)
	}
	if x.rule != nil {
		x.keyBuf = x.appendRuleFacets(x.keyBuf)
	}
	if x.key = message.Borrow(x.keyBuf); x.owned {
		x.key = string(x.keyBuf)
	}
}
