package spec

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/internal/wildcard"
)

// Stack is the rules that a request has matched, from the top down: first the user's, and then
// the profile's. Its methods do not change it.
type Stack struct {
	spec         *Spec
	post         bool
	own, profile []*Rule
}

// Stack returns a stack without rules. post says whether it is for requests whose method a rule
// may cache by the body.
func (s *Spec) Stack(post bool) Stack { return Stack{spec: s, post: post} }

// WithOwn returns the stack with another of the user's rules at its bottom.
func (s Stack) WithOwn(r *Rule) Stack {
	s.own = append(slices.Clip(s.own), r)
	return s
}

// WithProfile returns the stack with another rule of its Profile at its bottom.
func (s Stack) WithProfile(r *Rule) Stack {
	s.profile = append(slices.Clip(s.profile), r)
	return s
}

// Rules returns the rules from the top down.
func (s Stack) Rules() []*Rule { return slices.Concat(s.own, s.profile) }

// Equal reports whether two stacks of one Spec have the same rules.
func (s Stack) Equal(other Stack) bool {
	return slices.Equal(s.own, other.own) && slices.Equal(s.profile, other.profile)
}

// Profile names the profile that lies beneath the user's rules. It is empty for none.
func (s Stack) Profile() string {
	name, _ := s.profileAndItsBackend()
	return name
}

// profileAndItsBackend also returns the backend for which the profile was named.
func (s Stack) profileAndItsBackend() (profile, backend string) {
	for _, r := range s.own {
		if r.Profile.Set {
			return r.Profile.Value, r.Backend.Value
		}
	}
	return s.spec.Profile, ""
}

// FallsThrough reports whether the profile's next rule that matches lies beneath the stack too.
// A profile's rule needs no other safeguard if it bypasses the cache or sends no cookie. Once a
// higher layer has undone that, the safeguards of the profile's later rules are needed.
func (s Stack) FallsThrough() bool {
	last, h := s.profile[len(s.profile)-1], s.Handling()
	return !h.Bypass.Value && (last.Bypass.Value || last.ignoresAllCookies() && !h.ignoresAllCookies())
}

func (h *Handling) ignoresAllCookies() bool { return slices.Contains(h.IgnoreCookies.Value, "*") }

// Handling combines the rules of the stack. The settings lie beneath the result; see Settled.
func (s Stack) Handling() (h Handling) {
	bodyRule := s.bodyRule()
	for _, r := range s.own {
		layer := r.Handling
		if bodyRule != nil && r != bodyRule {
			layer.dropLifetimes()
		}
		h.over(&layer)
	}
	_, profileBackend := s.profileAndItsBackend()
	whole := bodyRule == nil && s.spec.sameApplication(h.Backend.Value, profileBackend)
	for i, r := range s.profile {
		layer := r.Handling
		if i > 0 || !whole {
			layer = layer.safeguards()
		}
		if r.Bypass.Value && h.Bypass == Some(false) {
			layer.keyConditions(r.Match.Conditions)
		}
		h.over(&layer)
	}
	if bodyRule == nil {
		h.Body = Option[int64]{}
	}
	return h
}

// Settled is Handling over the settings.
func (s Stack) Settled() Handling {
	h, settings := s.Handling(), s.spec.Settings
	if h.Body.Set {
		settings.DefaultTTL = Option[time.Duration]{}
	}
	h.over(&settings)
	return h
}

// bodyRule returns the rule that has the stack's requests cached by their body, or nil. A POST
// may be a write, so only that very rule can give it a lifetime.
func (s Stack) bodyRule() *Rule {
	if i := slices.IndexFunc(s.own, func(r *Rule) bool { return r.Body.Set }); i >= 0 && s.post {
		return s.own[i]
	}
	return nil
}

// dropLifetimes removes the keys by which a response is served for longer than it says.
func (h *Handling) dropLifetimes() {
	var none Option[time.Duration]
	h.TTL, h.DefaultTTL, h.StaleIfError, h.StaleWhileRevalidate = none, none, none, none
	h.OverridePrivate = Option[bool]{}
}

// safeguards returns the keys that can only keep users apart. They suit any application.
func (h *Handling) safeguards() Handling {
	return Handling{
		Bypass: h.Bypass, BypassCookies: h.BypassCookies, KeyHeaders: h.KeyHeaders, KeyCookies: h.KeyCookies,
		RequestHeaders: HeaderEdit{Remove: h.RequestHeaders.Remove},
	}
}

// keyConditions adds to the key the fields and cookies for which a rule would have bypassed the
// cache, so that their holders still share with nobody else.
func (h *Handling) keyConditions(conditions []Condition) {
	for _, c := range conditions {
		for _, p := range c.AnyOf {
			switch c.On {
			case Headers:
				h.KeyHeaders = append(slices.Clip(h.KeyHeaders), p.Name)
			case Cookies:
				h.KeyCookies = append(slices.Clip(h.KeyCookies), p.Name)
			case Query: // It is in the key already.
			}
		}
	}
}

// over puts a lower layer beneath h.
func (h *Handling) over(lower *Handling) {
	h.Backend.or(lower.Backend)
	h.Bypass.or(lower.Bypass)
	h.Invalidate.or(lower.Invalidate)
	h.ESI.or(lower.ESI)
	h.TTL.or(lower.TTL)
	h.DefaultTTL.or(lower.DefaultTTL)
	h.MaxTTL.or(lower.MaxTTL)
	h.NegativeTTL.or(lower.NegativeTTL)
	h.StaleIfError.or(lower.StaleIfError)
	h.StaleWhileRevalidate.or(lower.StaleWhileRevalidate)
	h.OverridePrivate.or(lower.OverridePrivate)
	h.SetCookie.or(lower.SetCookie)
	h.Parameters.or(lower.Parameters)
	h.SortQuery.or(lower.SortQuery)
	h.IgnoreCookies.or(lower.IgnoreCookies)
	h.Body.or(lower.Body)
	h.BypassCookies = union(h.BypassCookies, lower.BypassCookies, isSame)
	h.KeyHeaders = union(h.KeyHeaders, lower.KeyHeaders, strings.EqualFold)
	h.KeyCookies = union(h.KeyCookies, lower.KeyCookies, isSame)
	h.RequestHeaders.over(lower.RequestHeaders)
	h.ResponseHeaders.over(lower.ResponseHeaders)
}

// over merges by field. A lower layer does not set what a higher one sets or removes.
func (e *HeaderEdit) over(lower HeaderEdit) {
	decided := slices.AppendSeq(slices.Clone(e.Remove), maps.Keys(e.Set))
	set := map[string]string{}
	maps.Copy(set, e.Set)
	for name, value := range lower.Set {
		if !slices.ContainsFunc(decided, func(pattern string) bool { return wildcard.MatchField(wildcard.FoldField(pattern), name) }) {
			set[name] = value
		}
	}
	e.Set, e.Remove = set, union(e.Remove, lower.Remove, isSame)
}

func isSame(a, b string) bool { return a == b }

// union returns higher, followed by the items of lower that it lacks.
func union(higher, lower []string, equal func(a, b string) bool) []string {
	all := slices.Clip(higher)
	for _, item := range lower {
		if !slices.ContainsFunc(higher, func(other string) bool { return equal(item, other) }) {
			all = append(all, item)
		}
	}
	return all
}

// sameApplication reports whether two backends are one, or are known by addresses of which they
// have one in common.
func (s *Spec) sameApplication(nameA, nameB string) bool {
	a, b := s.Backends[nameA], s.Backends[nameB]
	return nameA == nameB || !a.Named && !b.Named && overlap(canonicalAll(a.Addresses), canonicalAll(b.Addresses))
}
