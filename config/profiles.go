package config

import (
	"slices"

	"github.com/larder-cache/larder/internal/profiles"
)

// WithProfile returns the user's own rules followed by those of the profile, and a
// warning for each that an earlier one hides or that seems to lack a comma.
func (c *Config) WithProfile(own []Rule) (rules []Rule, warnings []string) {
	rules = slices.Clip(own)
	if c.Profile != "" {
		text, err := profiles.Text(c.Profile)
		if err != nil { // Load refuses such a name, but a caller may fill in a Config itself.
			return rules, append(hiddenRules(rules), err.Error())
		}
		builtIn, _ := parseRules(text)
		for _, rule := range builtIn {
			rule.profile = c.Profile
			rules = append(rules, rule)
		}
	}
	return rules, append(hiddenRules(rules), missingCommas(own)...)
}
