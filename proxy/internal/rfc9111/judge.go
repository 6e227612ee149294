package rfc9111

import (
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Policy is the operator's part in judging a response.
type Policy struct {
	DefaultTTL      time.Duration // replaces the guess from Last-Modified
	TTL             time.Duration // if positive, replaces the response's own lifetime
	MaxTTL          time.Duration // if positive, caps any lifetime
	NegativeTTL     time.Duration
	WhileRevalidate time.Duration // if the response names none
	IfError         time.Duration // if the response names none

	OverridePrivate bool // ignore private, no-store and no-cache
	StripCookies    bool // store a response without its Set-Cookie
	StoreCookies    bool // store a response with its Set-Cookie
	// ShareCookiePages stores a page with a bare max-age or Expires even if it was
	// fetched with a cookie.
	ShareCookiePages bool
	// Private makes the cache one that acts for a single user (RFC 9111 section 1). It
	// stores private responses, and ignores what is said to shared caches alone.
	Private bool

	// Stamp tells this policy from the others of its cache, so that a hit sees at a glance
	// whether its response was judged by it.
	Stamp uint16
}

// Circumstances are those of the fetch that has brought a response.
type Circumstances struct {
	Audience       Audience // of the request
	Carried        Carried
	Sent, Received time.Time
	age            time.Duration // the least that it had on arrival, whatever its header says
}

// Verdict is what may be done with a response.
type Verdict struct {
	// Refusal is why it may be neither stored nor shared. If it is None, the
	// other fields are set.
	Refusal vocab.Reason

	Freshness
	Age      time.Duration
	Negative bool     // an error, kept briefly for requests with the same credentials
	Withheld []string // fields that only the request that fetched it may see
}

// Judge applies RFC 9111 section 3, and Larder's policy.
func Judge(status int, h message.Header, fetch Circumstances, p *Policy) Verdict {
	d := p.directives(h)
	if refusal := forbidden(status, h, &d); refusal != vocab.None {
		return Verdict{Refusal: refusal}
	}
	date := dateOf(h, fetch.Received)

	v := Verdict{Withheld: d.withheld}
	v.Lifetime, v.Source = explicitLifetime(&d, h, date)
	if h.Has("Set-Cookie") && !v.allowCookie(p) {
		return Verdict{Refusal: vocab.SetCookie}
	}
	v.Validated = h.Has("ETag") || h.Has("Last-Modified")
	v.Audience = v.audience(&d)
	v.Age = max(initialAge(h, date, fetch.Sent, fetch.Received), fetch.age)
	v.Stamp, v.Arrival = p.Stamp, int16(min(v.Age/time.Second, math.MaxInt16))

	guessable := heuristicallyCacheable(status) || d.public
	switch {
	case p.TTL > 0 && !d.noCache && status < 500 && (guessable || v.Lifetime > 0):
		v.Lifetime, v.Source = p.TTL, FromRule
		v.Age, v.Arrival = 0, -v.Arrival
	case v.Source == FromNowhere && guessable:
		v.Lifetime, v.Source = guessedLifetime(status, h, date, p.DefaultTTL)
	}
	if status >= 500 && (v.Source == FromNowhere || v.Source == FromLastModified && p.NegativeTTL > 0) {
		negative := Verdict{Negative: true, Withheld: v.Withheld, Freshness: Freshness{Audience: fetch.Audience, Stamp: p.Stamp}}
		negative.Lifetime, negative.Source = negativeLifetime(h, date, p.NegativeTTL)
		negative.capLifetime(p)
		return negative
	}
	v.staleWindows(status, &d, p)
	// Only the upstream can say that a client error holds for other clients too.
	guessed := v.Source == FromDefaultTTL || v.Source == FromLastModified
	if (blamesRequest(status) || guessed && status/100 == 4) && p.NegativeTTL > 0 {
		v.IfError, v.WhileRevalidate = 0, 0
		if v.Lifetime > p.NegativeTTL {
			v.Lifetime, v.Source = p.NegativeTTL, FromNegativeTTL
		}
	}
	if refusal := v.useless(status, &d, fetch.Audience); refusal != vocab.None {
		return Verdict{Refusal: refusal}
	}
	if !p.ShareCookiePages && mayBePersonal(h, &d, fetch.Carried) {
		return Verdict{Refusal: vocab.Cookie}
	}
	v.capLifetime(p)
	return v
}

// directives returns what a response says to a cache with this policy.
func (p *Policy) directives(h message.Header) directives {
	if p.Private {
		d := cacheControlDirectives(h)
		d.private, d.proxyRevalidate, d.sMaxAge = false, false, delta{}
		return d
	}
	d := responseDirectives(h)
	if p.OverridePrivate {
		d.private, d.noStore, d.noCache = false, false, false
	}
	return d
}

// mayBePersonal reports whether a page was made with a cookie or an API key at hand,
// and says nothing to shared caches. Applications send a bare max-age or Expires with
// the user's own browser in mind.
func mayBePersonal(h message.Header, d *directives, carried Carried) bool {
	forSharedCaches := d.public || d.sMaxAge.set || d.targeted != FromNowhere
	return carried != 0 && !forSharedCaches && IsPage(h.MediaType()) && !carried.variedBy(h)
}

// WithoutPersonalFields returns the header of a 304 that confirms a stored page. If it was
// made with a cookie at hand, only what it says of caching may reach that shared copy.
func WithoutPersonalFields(fresh, stored message.Header, carried Carried, p *Policy) message.Header {
	if d := responseDirectives(stored); p.ShareCookiePages || !mayBePersonal(stored, &d, carried) {
		return fresh
	}
	return slices.DeleteFunc(slices.Clone(fresh), func(f message.Field) bool {
		return !f.IsAny("Date", "Age", "Expires", "Cache-Control", "CDN-Cache-Control", "Surrogate-Control", "ETag", "Last-Modified", "Vary", "Set-Cookie")
	})
}

// capLifetime applies MaxTTL to how long this cache serves a response, fresh or while
// it revalidates. The upstream allowed the time that is cut off, so the response may
// still stand in for errors then, even if it forbids being served stale.
func (v *Verdict) capLifetime(p *Policy) {
	if p.MaxTTL == 0 {
		return
	}
	allowed := v.Lifetime + v.WhileRevalidate
	if limit := v.Age + p.MaxTTL; v.Lifetime > limit {
		v.Lifetime, v.Source = limit, FromMaxTTL
	}
	v.WhileRevalidate = min(v.WhileRevalidate, p.MaxTTL)
	if !v.Negative && allowed > v.Lifetime+v.WhileRevalidate {
		v.IfError = max(v.IfError, min(p.IfError, allowed-v.Lifetime))
	}
}

// forbidden finds what rules a response out whatever its lifetime.
func forbidden(status int, h message.Header, d *directives) vocab.Reason {
	switch {
	case AnswersCondition(status) || status < 200 || d.mustUnderstand && http.StatusText(status) == "":
		return vocab.Status
	case d.private:
		return vocab.Private
	case d.noStore && !d.mustUnderstand: // RFC 9111 section 5.2.2.3
		return vocab.NoStore
	case d.noCache && status >= 500:
		return vocab.NoCache
	}
	// A field that decides who gets the response, or how it is read, cannot be
	// left out of it.
	for _, name := range d.withheld {
		if (message.Field{Name: name}).IsAny("Vary", "Cache-Control", "Content-Encoding") {
			return vocab.Private
		}
	}
	// Larder adds the client's address to these two after it has chosen a variant.
	if h.Lists("Vary", "*") || h.Lists("Vary", "X-Forwarded-For") || h.Lists("Vary", "Forwarded") {
		return vocab.VaryStar
	}
	// A fill leaves these out, and the answer to one of them is for that request alone.
	for name := range h.List("Vary") {
		if IsCondition(message.Field{Name: name}) {
			return vocab.VaryStar
		}
	}
	if mediaType := h.MediaType(); mediaType == "text/event-stream" || mediaType == "multipart/x-mixed-replace" {
		return vocab.EventStream
	}
	return vocab.None
}

// allowCookie reports whether a response that sets a cookie may be stored.
func (v *Verdict) allowCookie(p *Policy) bool {
	if p.StripCookies {
		v.Withheld = append(v.Withheld, "Set-Cookie")
		return true
	}
	return p.StoreCookies || v.Lifetime > 0 && slices.ContainsFunc(v.Withheld, message.Field{Name: "Set-Cookie"}.Is)
}

// audience returns the strictest audience that may be served. It goes only by what the
// response says: neither a guessed lifetime nor one of zero shows that a response is the
// same for every user.
func (v *Verdict) audience(d *directives) Audience {
	switch {
	case v.Source == FromNowhere:
		return Anonymous
	case d.public || (d.sMaxAge.set || d.mustRevalidate) && (v.Lifetime > 0 || d.sMaxAge.set && d.whileRevalidate.value > 0): // RFC 9111 section 3.5
		return Authorized
	case v.Lifetime > 0:
		return WithCookie
	}
	return Anonymous
}

// staleWindows sets for how long the response may be served stale (RFC 5861).
func (v *Verdict) staleWindows(status int, d *directives, p *Policy) {
	if d.noCache || d.mustRevalidate || d.proxyRevalidate || blamesRequest(status) {
		return
	}
	if !d.sMaxAge.set && status < 500 { // s-maxage implies proxy-revalidate
		v.IfError = p.IfError
		if v.Lifetime > 0 {
			v.WhileRevalidate = p.WhileRevalidate
		}
	}
	if d.whileRevalidate.set {
		v.WhileRevalidate = d.whileRevalidate.value
	}
	if d.ifError.set {
		v.IfError = d.ifError.value
	}
}

// useless finds why a response that nothing forbids could still serve nobody.
func (v *Verdict) useless(status int, d *directives, audience Audience) vocab.Reason {
	servesStale := v.WhileRevalidate > 0 || d.ifError.set && v.IfError > 0
	switch {
	case v.Source == FromNowhere && !heuristicallyCacheable(status):
		return vocab.Status
	case v.Source == FromNowhere:
		return vocab.NoFreshness
	case v.Source == FromNoCache && !v.Validated:
		return vocab.NoCache
	case v.Lifetime == 0 && !v.Validated && !servesStale:
		return vocab.Expired
	case audience > v.Audience && audience == Authorized:
		return vocab.Authorization
	case audience > v.Audience:
		return vocab.Cookie
	}
	return vocab.None
}
