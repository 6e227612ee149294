package config

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/profiles"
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
	return slices.Concat(own, builtIn), append(warnings, bypassedRules(own, c.Profile)...)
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
