package cache

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// rankCredentials sets the audience from what a fill would send. Analytics cookies
// are not credentials, and nor is anything that is part of the key.
func (a *Answer) rankCredentials() {
	if a.tokens {
		a.rankTokens()
	}
	if a.cookies {
		a.rankCookies()
	}
	if a.Carried != 0 {
		a.Audience = max(a.Audience, rfc9111.WithCookie)
	}
}

func (a *Answer) rankTokens() {
	for _, f := range a.Header {
		if !mayConcern(f) {
			continue
		}
		if key := rfc9111.APIKey(f); key != 0 && !a.policy.keysField(f.Name) {
			a.Carried |= key
		} else if f.Is("Authorization") && !a.policy.keysField(f.Name) {
			a.Audience = rfc9111.Authorized
		}
	}
}

func (a *Answer) rankCookies() {
	for pair := range a.Header.Cookies {
		switch {
		case strings.HasPrefix(pair, rfc9111.VariantCookie) && message.NameOf(pair) == rfc9111.VariantCookie:
			a.variantCookie = true
		case rfc9111.IsAnalytics(a.policy.Analytics, pair):
			a.Analytics = a.policy.Analytics
		case !a.policy.keysField("Cookie") && !a.policy.keysCookie(pair):
			a.Carried |= rfc9111.CarriesCookie
		}
	}
}

// KeysAllCookies reports whether the policy has the whole Cookie field in the key.
func (a *Answer) KeysAllCookies() bool { return a.policy.keysField("Cookie") }

// UnknownCookies yields the cookies that the policy neither keys nor knows as analytics.
func (a *Answer) UnknownCookies(yield func(pair string) bool) {
	for pair := range a.Header.Cookies {
		if !rfc9111.IsAnalytics(a.Analytics, pair) && !a.policy.keysCookie(pair) && !yield(pair) {
			return
		}
	}
}

// keysField reports whether a field is part of the key.
func (p *Policy) keysField(name string) bool {
	return slices.ContainsFunc(p.KeyHeaders, message.Field{Name: name}.Is)
}

// keysCookie reports whether a cookie is part of the key.
func (p *Policy) keysCookie(pair string) bool {
	name := message.NameOf(pair)
	return name == rfc9111.VariantCookie || wildcard.Any(p.KeyCookies, name)
}

func hasCookie(h message.Header, names []string) bool {
	if len(names) == 0 {
		return false
	}
	for pair := range h.Cookies {
		if wildcard.Any(names, message.NameOf(pair)) {
			return true
		}
	}
	return false
}

// dropIgnoredCookies leaves the policy's ignored cookies out of the plan's header.
func (a *Answer) dropIgnoredCookies() {
	ignored := a.policy.IgnoreCookies
	if !hasCookie(a.Header, ignored) {
		return
	}
	kept := a.scratch.cookies[:0]
	for pair := range a.Header.Cookies {
		if wildcard.Any(ignored, message.NameOf(pair)) && !a.policy.keysCookie(pair) {
			a.Shaped = true
			a.DropsUnnamed = a.DropsUnnamed || slices.Contains(ignored, "*")
		} else {
			kept = append(append(kept, pair...), "; "...)
		}
	}
	a.scratch.cookies = kept
	a.Header = slices.DeleteFunc(append(a.scratch.header[:0], a.Header...), func(f message.Field) bool { return f.Is("Cookie") })
	if len(kept) > 0 {
		a.Header = append(a.Header, message.Field{Name: "Cookie", Value: strings.TrimSuffix(message.Borrow(kept), "; ")})
	}
	a.scratch.header, a.OwnHeader = a.Header, true
}
