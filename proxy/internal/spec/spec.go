// Package spec describes, in one value, all that decides how a request is handled. The settings,
// the rules file and the profiles compile to a Spec, and package route turns that into routes.
//
// A request's handling comes from layers: the user's rules, over a profile's, over the settings.
// Stack, in layers.go, combines them, and identity.go says which of them separate entries.
package spec

import (
	"net/netip"
	"net/url"
	"time"

	"github.com/larder-cache/larder/proxy/internal/esi"
)

// Spec is one version of the configuration. It does not change once it is in use.
type Spec struct {
	Rules    []*Rule
	Profile  string             // of the requests whose rules name none; empty for no profile
	Profiles map[string][]*Rule // the rules of each profile that is in use
	Settings Handling           // the lowest layer

	// Backends has the applications by name. The one whose name is empty takes the requests
	// whose rules name none.
	Backends map[string]*Backend

	Trusted          []netip.Prefix // the proxies whose forwarding fields pass
	AnalyticsCookies []string
	ShareCookiePages bool
	ClientRefresh    bool
}

// Backend is an application.
type Backend struct {
	Addresses          []*url.URL
	Named              bool   // the user has given it its name, so it is the same application at any addresses
	OwnHost            bool   // it gets the Host of its address, and not the client's
	ServerName         string // in its certificate; empty for the host of each address
	HealthPath         string
	MaxRequests, Queue int // zero MaxRequests means no cap
}

// Rule is one layer, for the requests that it matches.
type Rule struct {
	Name     string
	Match    Match
	Continue bool           // the next rule that matches lies beneath it
	Profile  Option[string] // an empty name opts out
	Handling
	// ReleasedID is what released versions put in the key of each entry under this rule.
	ReleasedID string
}

// Match picks requests. All that it has must hold. In its patterns, * stands for any run of characters.
type Match struct {
	Hosts, Paths, Methods []string
	Conditions            []Condition
}

// Condition holds if any of its patterns matches a name with its value.
type Condition struct {
	On    Part
	AnyOf []Pattern
}

// Part is where in a request a Condition looks.
type Part string

// The parts.
const (
	Query   Part = "query"
	Headers Part = "headers"
	Cookies Part = "cookies"
)

// Pattern matches a query parameter, a header line or a cookie. The name of a header is folded
// as wildcard.FoldField does it.
type Pattern struct{ Name, Value string }

// Option is a key that a layer may leave to those beneath it.
type Option[T any] struct {
	Value T
	Set   bool
}

// Some returns an Option that is set.
func Some[T any](value T) Option[T] { return Option[T]{value, true} }

// or sets o to what a lower layer says, unless it is set.
func (o *Option[T]) or(lower Option[T]) {
	if !o.Set {
		*o = lower
	}
}

// Handling is what a layer says about a request, or what several say together.
type Handling struct {
	Backend    Option[string]
	Bypass     Option[bool]
	Invalidate Option[bool]
	ESI        Option[esi.Mode]

	TTL, DefaultTTL, MaxTTL, NegativeTTL Option[time.Duration]
	StaleIfError, StaleWhileRevalidate   Option[time.Duration]
	OverridePrivate                      Option[bool]
	SetCookie                            Option[string] // bypass, strip or store

	Parameters    Option[Parameters]
	SortQuery     Option[bool]
	IgnoreCookies Option[[]string]
	Body          Option[int64] // POST and QUERY are cached by a body of up to this size

	// These protect, and so add up across layers.
	BypassCookies, KeyHeaders, KeyCookies []string

	RequestHeaders, ResponseHeaders HeaderEdit
}

// Parameters says which of a query's parameters are left out of the key.
type Parameters struct {
	Names     []string
	KeepsOnly bool // all but the named ones are left out
}

// HeaderEdit removes the fields that match some patterns, and then sets others.
type HeaderEdit struct {
	Set    map[string]string
	Remove []string
}
