package rfc9111

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Source is where a response's lifetime came from.
type Source uint8

// The sources. Snapshots and the shared tier store these numbers: only append.
const (
	FromNowhere Source = iota
	FromCDN
	FromSurrogate
	FromSMaxAge
	FromMaxAge
	FromExpires
	FromNoCache
	FromDefaultTTL
	FromLastModified
	FromRule
	FromNegativeTTL
	FromRetryAfter
	FromSoftPurge
	FromMaxTTL
)

func (s Source) String() string {
	names := [...]string{
		"none", "CDN-Cache-Control", "Surrogate-Control", "s-maxage", "max-age", "Expires", "no-cache",
		"LARDER_DEFAULT_TTL", "Last-Modified", "rule", "LARDER_NEGATIVE_TTL", "Retry-After", "soft purge", "LARDER_MAX_TTL",
	}
	if int(s) >= len(names) {
		return "unknown"
	}
	return names[s]
}

// Freshness says for how long, and for whom, a stored response may be used.
type Freshness struct {
	Lifetime        time.Duration
	WhileRevalidate time.Duration // after Lifetime, while a refresh runs
	IfError         time.Duration // after Lifetime, while the upstream fails
	Source          Source
	Audience        Audience // the strictest one that may be served
	Validated       bool     // it has an ETag or Last-Modified
	// Stamp is that of the Policy which gave these times. It is zero if that is unknown.
	Stamp uint16
	// Arrival is the age in seconds that the response had when it arrived, for Rejudge. It
	// is negative if Policy.TTL has started the age at zero instead.
	Arrival int16
}

// keepValidated is how long a stale response is kept for its validators.
const keepValidated = time.Hour

// Fresh reports whether the response may be served as it is.
func (f Freshness) Fresh(age time.Duration) bool {
	return age < f.Lifetime && f.Source != FromSoftPurge
}

// UsableWhileRevalidating applies RFC 5861 section 3.
func (f Freshness) UsableWhileRevalidating(age time.Duration) bool {
	return age-f.Lifetime < f.WhileRevalidate
}

// UsableOnError applies RFC 5861 section 4.
func (f Freshness) UsableOnError(age time.Duration) bool { return age-f.Lifetime < f.IfError }

// Shareable reports whether one answer from the upstream can serve several
// requests. If not, the upstream wants to see each of them.
func (f Freshness) Shareable() bool {
	return f.Lifetime > 0 || f.WhileRevalidate > 0 || f.Source == FromSoftPurge
}

// Retention is how much longer a response of this age is worth keeping.
func (f Freshness) Retention(age time.Duration) time.Duration {
	grace := max(f.WhileRevalidate, f.IfError)
	if f.Validated {
		grace = max(grace, keepValidated)
	}
	return f.Lifetime + grace - age
}

// initialAge is the age of a response on arrival (RFC 9111 section 4.2.3).
// Date counts in whole seconds, as it is written. The time the request took
// counts only beside an Age: without one the response comes from the origin,
// which made it at the end of that time, and a slow page with a short max-age
// would otherwise never be fresh.
func initialAge(h message.Header, date, sent, received time.Time) time.Duration {
	age := min(max(0, received.Sub(date).Truncate(time.Second)), maxDelta)
	for first := range h.List("Age") {
		if stated, ok := parseSeconds(first); ok {
			age = max(age, stated+received.Sub(sent))
		}
		break
	}
	return age
}

// explicitLifetime applies RFC 9111 section 4.2.1. The source is FromNowhere
// if the response states no lifetime.
func explicitLifetime(d *directives, h message.Header, date time.Time) (time.Duration, Source) {
	source := func(plain Source) Source {
		if d.targeted != FromNowhere {
			return d.targeted
		}
		return plain
	}
	switch {
	case d.noCache:
		return 0, FromNoCache
	case d.sMaxAge.set:
		return d.sMaxAge.value, source(FromSMaxAge)
	case d.maxAge.set:
		return d.maxAge.value, source(FromMaxAge)
	case d.targeted != FromNowhere || !h.Has("Expires"):
		return 0, FromNowhere
	}
	expires, ok := parseDate(h.Joined("Expires"), date) // repeated lines make it invalid
	if !ok {
		return 0, FromExpires
	}
	return min(max(0, expires.Sub(date)), maxDelta), FromExpires
}

// maxHeuristic caps a lifetime guessed from Last-Modified.
const maxHeuristic = 5 * time.Minute

// guessedLifetime applies RFC 9111 section 4.2.2.
func guessedLifetime(status int, h message.Header, date time.Time, defaultTTL time.Duration) (time.Duration, Source) {
	if defaultTTL > 0 && status < 500 {
		return defaultTTL, FromDefaultTTL
	}
	if modified, ok := parseDate(h.Get("Last-Modified"), date); ok {
		return min(max(0, date.Sub(modified)/10), maxHeuristic), FromLastModified
	}
	return 0, FromNowhere
}

// maxRetryAfter caps how long an error's Retry-After keeps it stored.
const maxRetryAfter = 30 * time.Second

// negativeLifetime is how long an error that states no lifetime is kept.
func negativeLifetime(h message.Header, date time.Time, negativeTTL time.Duration) (time.Duration, Source) {
	retryAfter := h.Get("Retry-After")
	wait, ok := parseSeconds(retryAfter)
	if at, isDate := parseDate(retryAfter, date); isDate {
		wait, ok = at.Sub(date), true
	}
	if ok && wait > 0 && negativeTTL > 0 {
		return min(wait, maxRetryAfter), FromRetryAfter
	}
	return negativeTTL, FromNegativeTTL
}

// BackOff is how long to leave the upstream alone after it has answered 429.
func BackOff(h message.Header, now time.Time, negativeTTL time.Duration) time.Duration {
	wait, _ := negativeLifetime(h, now, negativeTTL)
	return wait
}
