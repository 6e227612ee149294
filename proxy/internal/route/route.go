// Package route turns a request and the rules into a plan for the engine: which
// fields are trusted, whose credentials it carries, its key, its policy and its origin.
package route

import (
	"net/http"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/engine"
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
