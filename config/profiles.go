package config

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/profiles"
	"github.com/larder-cache/larder/internal/wildcard"
)

// noProfile is the value by which a rule opts out of LARDER_PROFILE.
const noProfile = "none"

// WithProfile returns the user's own rules followed by those of the profile, which lie beneath
// them. It warns of each own rule that cannot do what it seems meant to.
func (c *Config) WithProfile(own []Rule) (rules []Rule, warnings []string) {
	warnings = append(hiddenRules(own), missingCommas(own)...)
	builtIn, err := profileRules(c.Profile)
	if err != nil { // Load refuses such a name, but a caller may fill in a Config itself.
		warnings = append(warnings, err.Error())
	}
	return slices.Concat(own, builtIn), slices.Concat(warnings, bypassedRules(own, c.Profile), lostProfiles(own, c.Profile))
}

func profileRules(name string) ([]Rule, error) {
	if name == "" || name == noProfile {
		return nil, nil
	}
	text, err := profiles.Text(name)
	if err != nil {
		return nil, err
	}
	rules, _ := parseRules(text)
	return rules, nil
}

// bypassedRules warns of the rules that give a lifetime to requests which their profile never caches.
func bypassedRules(own []Rule, setting string) (warnings []string) {
	parsed, budget := map[string][]Rule{}, maxComparisons
	for _, r := range own {
		if !r.TTL.Set && !r.DefaultTTL.Set && !r.Key.Body.Set || r.Bypass || r.TurnsOff("bypass") || r.Continue {
			continue
		}
		profile := cmp.Or(r.Profile, setting)
		if _, ok := parsed[profile]; !ok {
			parsed[profile], _ = profileRules(profile)
		}
		if by := r.hiddenBy(parsed[profile], &budget); by != nil && by.Bypass {
			warnings = append(warnings, fmt.Sprintf(`%s lies over the rule %q of the profile %s, which bypasses the cache; say "bypass: false" to cache its requests`, r.label(), by.Name, profile))
		}
	}
	return warnings
}

// lostProfiles warns of the rules by which requests lose all or a part of the profile that another
// rule names for their host.
func lostProfiles(own []Rule, setting string) (warnings []string) {
	budget := maxComparisons
	for i := range own {
		named := &own[i]
		if named.Profile == "" || named.Profile == noProfile {
			continue
		}
		find := func(rules []Rule, is func(*Rule) bool) *Rule {
			for j := 0; j < len(rules) && budget > 0; j++ {
				budget--
				if r := &rules[j]; r.Profile == "" && is(r) && r.mayShareHost(named) {
					return r
				}
			}
			return nil
		}
		above := find(own[:i], func(r *Rule) bool { return !r.Continue && !r.Bypass && !r.Upstream.Set })
		if above != nil && named.Profile != setting {
			warnings = append(warnings, fmt.Sprintf(`%s takes some requests of %s, which then lose its profile %s; give the first "continue: true" or a profile`,
				above.label(), named.label(), named.Profile))
		}
		if !named.Continue || named.Upstream.Set {
			continue
		}
		if below := find(own[i+1:], func(r *Rule) bool { return r.Upstream.Set }); below != nil {
			warnings = append(warnings, fmt.Sprintf("the upstream of %s gets only the safeguards of the profile %s; name the profile in that rule, and not in %s",
				below.label(), named.Profile, named.label()))
		}
	}
	return warnings
}

func (r *Rule) mayShareHost(other *Rule) bool {
	covers := func(a, b *Rule) bool {
		return slices.ContainsFunc(orAll(b.Match.Host), func(host string) bool { return wildcard.Any(orAll(a.Match.Host), host) })
	}
	return covers(r, other) || covers(other, r)
}
