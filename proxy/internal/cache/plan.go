package cache

import (
	"net/http"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// plan fills in the Plan. The request itself stays as it was sent, for a pass. The plan's
// Target and Header become what is keyed, and what a fill sends.
func (a *Answer) plan() {
	req := a.Request
	a.Target, a.Header = req.Target, req.Header
	a.inspect()
	a.decideBypass()
	if a.Bypass == vocab.None {
		a.shape()
		a.rankCredentials()
		a.fingerprint()
		codings := a.cache.opts.Codings
		a.TakesCoding = a.Conditional && len(codings) > 0 && keying.Coding(&req.Header, codings) != ""
	}
	if req.SignedIn { // No field names the user, so no policy can make the user part of the key.
		a.Audience, a.OwnConnection = rfc9111.Authorized, true
	}
}

// inspect notes, in one pass, which kinds of field the request has.
func (a *Answer) inspect() {
	req := a.Request
	req.SignedIn = req.Connection.SignedIn()
	for _, f := range req.Header {
		switch {
		case !mayConcern(f):
		case f.Is("Cookie"):
			a.cookies = true
		case f.Is("X-Forwarded-For"): // No application builds a URL from it.
		case f.IsForwarding() || f.IsOverride() || f.Is(esi.CapabilityField):
			a.urlFields |= urlFieldOf(f)
		case f.Is("Authorization"):
			a.tokens = true
			if message.SignsInConnection(f.Value) {
				req.SignedIn = true
				req.Connection.SignIn()
			}
		case rfc9111.IsAPIKey(f):
			a.tokens = true
		case rfc9111.IsCondition(f):
			a.Conditional = true
		}
	}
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

// decideBypass says why the cache has no part in the request, if it has none.
func (a *Answer) decideBypass() {
	p, req := a.policy, a.Request
	a.CachedPost = p.CachesPost && req.Upgrade == "" && HasQueryBody(req.Method)
	if a.CachedPost {
		a.SelectURL = nil
	}
	switch {
	case req.Upgrade != "":
		a.Bypass = vocab.Upgrade
	case !a.CachedPost && req.Method != http.MethodGet && req.Method != http.MethodHead:
		a.Bypass = vocab.Method
	case !a.CachedPost && req.Body != nil:
		a.Bypass = vocab.RequestBody
	case p.Bypass:
		a.Bypass = vocab.RuleBypass
	case a.cookies && hasCookie(req.Header, p.BypassCookies):
		a.Bypass = vocab.BypassCookie
	case a.CachedPost && a.Conditional:
		a.Bypass = vocab.Method
	case a.CachedPost:
		a.readContent()
	}
}

// HasQueryBody reports whether a method is one that Policy.CachesPost covers.
func HasQueryBody(method string) bool { return method == http.MethodPost || method == "QUERY" }
