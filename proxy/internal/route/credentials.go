package route

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// rankCredentials sets the audience from what a fill would send. Analytics cookies
// are not credentials, and nor is anything that is part of the key.
func (r *Route) rankCredentials(analytics *wildcard.Set) {
	for _, f := range r.Header {
		if !mayConcern(f) {
			continue
		}
		if key := rfc9111.APIKey(f); key != 0 && !r.rule.keysField(f.Name) {
			r.Carried |= key
		} else if f.Is("Authorization") && !r.rule.keysField(f.Name) {
			r.Audience = rfc9111.Authorized
		}
	}
	for pair := range r.Header.Cookies {
		switch {
		case strings.HasPrefix(pair, rfc9111.VariantCookie) && message.NameOf(pair) == rfc9111.VariantCookie:
			r.variantCookie = true
		case rfc9111.IsAnalytics(analytics, pair):
			r.Analytics = analytics
		case r.rule == nil || !r.rule.keysField("Cookie") && !r.rule.keysCookie(pair):
			r.Carried |= rfc9111.CarriesCookie
		}
	}
	if r.Carried != 0 {
		r.Audience = max(r.Audience, rfc9111.WithCookie)
	}
}

// KeysAllCookies reports whether the rule has the whole Cookie field in the key.
func (r *Route) KeysAllCookies() bool { return r.rule.keysField("Cookie") }

// UnknownCookies yields the cookies that neither the rule nor the settings name.
func (r *Route) UnknownCookies(yield func(pair string) bool) {
	for pair := range r.Header.Cookies {
		if !rfc9111.IsAnalytics(r.Analytics, pair) && !r.rule.keysCookie(pair) && !yield(pair) {
			return
		}
	}
}

// keysField reports whether a field is part of the key under the rule, which may be nil.
func (r *rule) keysField(name string) bool {
	return r != nil && slices.ContainsFunc(r.Key.Headers, message.Field{Name: name}.Is)
}

// keysCookie reports whether a cookie is part of the key under the rule, which may be nil.
func (r *rule) keysCookie(pair string) bool {
	name := message.NameOf(pair)
	return name == rfc9111.VariantCookie || r != nil && wildcard.Any(r.Key.Cookies, name)
}

func hasCookie(h message.Header, names []string) bool {
	for pair := range h.Cookies {
		if wildcard.Any(names, message.NameOf(pair)) {
			return true
		}
	}
	return false
}

// dropIgnoredCookies leaves the rule's ignored cookies out of the plan's header.
func (r *Route) dropIgnoredCookies() {
	ignored := r.rule.Key.IgnoreCookies
	if len(ignored) == 0 || !hasCookie(r.Header, ignored) {
		return
	}
	kept := r.scratch.cookies[:0]
	for pair := range r.Header.Cookies {
		if wildcard.Any(ignored, message.NameOf(pair)) && !r.rule.keysCookie(pair) {
			r.Shaped = true
			r.DropsUnnamed = r.DropsUnnamed || slices.Contains(ignored, "*")
		} else {
			kept = append(append(kept, pair...), "; "...)
		}
	}
	r.scratch.cookies = kept
	r.Header = slices.DeleteFunc(append(r.scratch.header[:0], r.Header...), func(f message.Field) bool { return f.Is("Cookie") })
	if len(kept) > 0 {
		r.Header = append(r.Header, message.Field{Name: "Cookie", Value: strings.TrimSuffix(message.Borrow(kept), "; ")})
	}
	r.scratch.header, r.OwnHeader = r.Header, true
}
