package spec

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
)

// identityBytes differs from the 8 of a ReleasedID, so that the one is never taken for the other.
const identityBytes = 12

// Identity stands for all that the stack does to a response's bytes or to its audience, and that
// the key does not show otherwise. It is empty if there is nothing. Stacks with one identity share
// entries, so a change of anything else keeps the cache: of a name, a path, a lifetime or a
// response's header.
//
// Identities are in stored keys. The same handling must give the same one in every release.
func (s Stack) Identity() string {
	var passed []*Rule
	if len(s.profile) > 0 {
		passed = credentialBypasses(s.spec.Profiles[s.Profile()], s.profile[0])
	}
	return s.identity(passed)
}

// identity takes the rules that keep requests with credentials from reaching the stack.
func (s Stack) identity(passed []*Rule) string {
	h := s.Settled()
	var lines []string
	add := func(key string, values ...string) {
		for _, value := range values {
			lines = append(lines, fmt.Sprintf("%s %q", key, value))
		}
	}
	if name := h.Backend.Value; name != "" { // The default one is in the Label.
		b := s.spec.Backends[name]
		add("upstream", name)
		if b.OwnHost && len(b.Addresses) > 0 {
			add("host", strings.ToLower(b.Addresses[0].Host))
		}
		if b.ServerName != "" {
			add("server_name", strings.ToLower(b.ServerName))
		}
	}
	for _, r := range s.Rules() {
		add("match", r.Match.personalConditions()...)
	}
	for _, r := range passed {
		add("bypass", r.Match.personalConditions()...)
	}
	add("bypass_cookies", h.BypassCookies...)
	add("key.cookies", h.KeyCookies...)
	add("key.ignore_cookies", h.IgnoreCookies.Value...)
	for _, name := range h.KeyHeaders {
		add("key.headers", strings.ToLower(name))
	}
	for _, pattern := range h.RequestHeaders.Remove {
		add("request_headers.remove", wildcard.FoldField(pattern))
	}
	for name, value := range h.RequestHeaders.Set {
		add("request_headers.set", strings.ToLower(name)+": "+value)
	}
	if h.OverridePrivate.Value {
		add("override_private", "true")
	}
	if h.SetCookie != s.spec.Settings.SetCookie { // The setting is in the Label.
		add("set_cookie", h.SetCookie.Value)
	}
	if len(lines) == 0 {
		return ""
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(slices.Compact(lines), "\n")))
	return hex.EncodeToString(sum[:identityBytes])
}

// personalConditions returns a text for each condition on a header or a cookie.
func (m *Match) personalConditions() (texts []string) {
	for _, c := range m.Conditions {
		if c.On == Query {
			continue
		}
		var patterns []string
		for _, p := range c.AnyOf {
			patterns = append(patterns, fmt.Sprintf("%q=%q", p.Name, p.Value))
		}
		slices.Sort(patterns)
		texts = append(texts, string(c.On)+" "+strings.Join(patterns, " "))
	}
	return texts
}

// credentialBypasses returns the rules of a profile that bypass the cache for a header or a
// cookie, up to the rule end, which may be nil.
func credentialBypasses(profile []*Rule, end *Rule) (bypasses []*Rule) {
	for _, r := range profile {
		if r == end {
			break
		}
		if r.Bypass.Value && len(r.Match.personalConditions()) > 0 {
			bypasses = append(bypasses, r)
		}
	}
	return bypasses
}

// Renames maps the ReleasedID of each rule to the identity of what released versions stored
// under it. They applied one rule alone. So where a profile now adds a safeguard to a user's rule,
// its requests have another identity, and do not find what was stored without that safeguard.
func (s *Spec) Renames() map[string]string {
	renames := map[string]string{}
	for _, r := range s.Profiles[s.Profile] {
		renames[r.ReleasedID] = s.Stack(false).WithProfile(r).Identity()
	}
	var copied []*Rule // A user's file may be an edited copy of the profile.
	bypasses := credentialBypasses(s.Profiles[s.Profile], nil)
	for _, r := range s.Rules {
		stack := s.Stack(false).WithOwn(r)
		if stack.Profile() == s.Profile {
			renames[r.ReleasedID] = stack.identity(copied)
		} else {
			renames[r.ReleasedID] = stack.identity(nil)
		}
		if slices.ContainsFunc(bypasses, func(b *Rule) bool { return b.ReleasedID == r.ReleasedID }) {
			copied = append(copied, r)
		}
	}
	maps.DeleteFunc(renames, func(id, _ string) bool { return id == "" })
	return renames
}
