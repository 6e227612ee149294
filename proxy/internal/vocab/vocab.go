// Package vocab is the one vocabulary of outcomes and reasons that
// Cache-Status, logs, metrics, /stats and /explain share. The names are part
// of Larder's interface: add to them, but never rename one.
package vocab

// Outcome is how a request was answered. Each request has exactly one.
type Outcome uint8

// The outcomes.
const (
	Hit       Outcome = iota // from a fresh stored response
	Miss                     // from a fetch of its own that others could share
	Collapsed                // from another request's fetch
	Stale                    // from a stored response past its freshness
	Negative                 // from a stored error
	Pass                     // from a fetch that nobody could share, or refused
	Outcomes                 // how many there are
)

var outcomes = [Outcomes]struct{ name, xCache string }{
	Hit:       {"hit", "HIT"},
	Miss:      {"miss", "MISS"},
	Collapsed: {"collapsed", "HIT"},
	Stale:     {"stale", "STALE"},
	Negative:  {"negative_hit", "HIT"},
	Pass:      {"pass", "PASS"},
}

func (o Outcome) String() string { return outcomes[o].name }

// XCache is the outcome's value in the X-Cache header.
func (o Outcome) XCache() string { return outcomes[o].xCache }

// Reason says why a response was not stored, or why a stale one was served.
type Reason uint8

// The reasons.
const (
	None Reason = iota

	Method
	RequestBody
	Upgrade
	RequestNoStore
	RuleBypass
	BypassCookie
	Cookie
	Authorization
	NoStore
	Private
	NoCache
	SetCookie
	NoFreshness
	Expired
	Status
	VaryStar
	EventStream
	TooLarge
	Unsliceable
	TooSlow
	TooManyTags
	NoMemory
	NotAdmitted
	Purged
	Truncated
	UpstreamError
	UpstreamUnreachable
	UpstreamTimeout
	Overloaded
	Loop
	BadRequest
	OnlyIfCached

	// These explain an answer, but do not mean that caching failed.

	WhileRevalidate
	IfError
	NegativeEntry
	PurgeRequest
	Redirect
	Challenge
	MaxForwards
	Fleet
	Overtaken

	Reasons // how many there are
)

var reasons = [Reasons]struct{ name, remedy string }{
	Method:              {"method", "Only GET and HEAD are cached. A rule with key.body caches POST and QUERY."},
	RequestBody:         {"request-body", "The request has a body that is not part of the key, or that is larger than the rule's key.body. Send it without one, or raise key.body."},
	Upgrade:             {"upgrade", "The request switches protocol, as a WebSocket does. There is nothing to cache."},
	RequestNoStore:      {"request-no-store", "The client sent Cache-Control: no-store. Remove it from the request."},
	RuleBypass:          {"rule-bypass", "A rule with bypass: true matches. Change it in the LARDER_RULES file."},
	BypassCookie:        {"bypass-cookie", "The request has a cookie named in a rule's bypass_cookies. Change it in the LARDER_RULES file."},
	Cookie:              {"cookie", "The request has a cookie or an API key, and the response does not say that it is for everyone. If the application does not need the cookie here, list it under a rule's key.ignore_cookies; /advice names the cookies. Send public with max-age only if the page shows nothing of any user."},
	Authorization:       {"authorization", "The request has Authorization. Send Cache-Control: public with max-age only if anyone may see the response: it is then served without asking for credentials."},
	NoStore:             {"no-store", "The response has no-store. Only if it is the same for every visitor and anyone may see it, send Cache-Control: max-age instead."},
	Private:             {"private", "The response has Cache-Control: private. That is right for a user's own page. Only if it is the same for every visitor and anyone may see it, send max-age instead."},
	NoCache:             {"no-cache", "The response has Cache-Control: no-cache and cannot be revalidated. Add an ETag, or send max-age instead on pages that show nothing of any user."},
	SetCookie:           {"set-cookie", "The response has Set-Cookie. Stop setting the cookie on this page. LARDER_SET_COOKIE=strip shares the page without it, which is safe only if the page holds nothing that goes with the cookie, such as a form's token."},
	NoFreshness:         {"no-freshness", "The response does not say how long it is fresh. Set LARDER_PROFILE if there is one for the application, or LARDER_DEFAULT_TTL, which covers only requests without credentials. Or send Cache-Control: max-age, on pages that show nothing of any user."},
	Expired:             {"expired", "The response's max-age or Expires is zero, past or invalid. Add an ETag, or send a positive max-age on pages that show nothing of any user."},
	Status:              {"status", "This status is not cached without Cache-Control: max-age; 206, 304, 412 and 416 never are."},
	VaryStar:            {"vary-star", "The response has Vary: *, or varies by client address, a validator or Range, so no other request can match. If it depends only on other headers, name those."},
	EventStream:         {"event-stream", "The response is a stream of events. There is nothing to cache."},
	TooLarge:            {"too-large", "The body is larger than LARDER_MAX_OBJECT_SIZE. Raise it, or LARDER_CACHE_SIZE. While that setting is left out, a body of any size is stored in slices if it has a Content-Length, Accept-Ranges: bytes, a strong ETag or Last-Modified, and no Content-Encoding."},
	Unsliceable:         {"unsliceable", "The upstream refused a range of a large body, or sent one with another ETag, Last-Modified or length. Unless the file has just changed, have every server send the same for it."},
	TooSlow:             {"too-slow", "The body did not end within LARDER_UPSTREAM_TIMEOUT, or ten times that if it had a Content-Length. Send a length, or raise the timeout."},
	TooManyTags:         {"too-many-tags", "The response has more than 4096 tags, one longer than 1024 bytes, or a malformed Cache-Groups. Send fewer or shorter ones."},
	NoMemory:            {"no-memory", "Too many large responses were in flight to hold another. Raise LARDER_CACHE_SIZE."},
	NotAdmitted:         {"not-admitted", "The cache is full of responses that are asked for more often. Raise LARDER_CACHE_SIZE."},
	Purged:              {"purged", "A purge arrived while the response was being fetched. The next request stores it."},
	Truncated:           {"truncated", "The upstream's body was cut short. Look at the upstream's log."},
	UpstreamError:       {"upstream-error", "The upstream answered 5xx, which is kept only for LARDER_NEGATIVE_TTL. Look at the upstream's log."},
	UpstreamUnreachable: {"upstream-unreachable", "The upstream gave no valid answer. Check LARDER_UPSTREAM and Larder's log."},
	UpstreamTimeout:     {"upstream-timeout", "The upstream did not answer within LARDER_UPSTREAM_TIMEOUT. Raise it, or look at the upstream."},
	Overloaded:          {"overloaded", "Too many requests were waiting. Raise LARDER_UPSTREAM_MAX_REQUESTS, LARDER_UPSTREAM_QUEUE or LARDER_MAX_WAITERS."},
	Loop:                {"loop", "The request came back to this Larder. Point LARDER_UPSTREAM at the application."},
	BadRequest:          {"bad-request", "The request was refused or its body broke off. The response's body names the cause."},
	OnlyIfCached:        {"only-if-cached", "The client sent Cache-Control: only-if-cached and nothing fresh was stored."},

	WhileRevalidate: {"stale-while-revalidate", ""},
	IfError:         {"stale-if-error", ""},
	NegativeEntry:   {"negative", ""},
	PurgeRequest:    {"purge-request", ""},
	Redirect:        {"https-redirect", ""},
	Challenge:       {"acme-challenge", ""},
	MaxForwards:     {"max-forwards", ""},
	Fleet:           {"fleet", ""},
	Overtaken:       {"overtaken", ""},
}

func (r Reason) String() string { return reasons[r].name }

// Remedy tells an operator what would get the response cached. It is empty for
// a reason that does not mean that caching failed.
func (r Reason) Remedy() string { return reasons[r].remedy }

// ParseReason is the inverse of String. An unknown name is None.
func ParseReason(name string) Reason {
	for r := range Reasons {
		if r.String() == name {
			return r
		}
	}
	return None
}
