package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/profiles"
)

func (c *Config) finishCookies(m *mistakes) {
	switch {
	case c.AnalyticsCookies == nil:
		c.AnalyticsCookies = slices.Clone(profiles.AnalyticsCookies)
	case strings.EqualFold(c.AnalyticsCookies.String(), "none"):
		c.AnalyticsCookies = List{}
	}
	c.AnalyticsCookies = c.AnalyticsCookies.words()
	for _, name := range c.AnalyticsCookies {
		if strings.ContainsAny(name, "=; \t") {
			m.add("ANALYTICS_COOKIES", fmt.Sprintf("%q is not a cookie's name; separate names by commas or spaces", name))
		} else if strings.Trim(name, "*") == "" {
			m.add("ANALYTICS_COOKIES", `* would cover sessions too, and share users' pages; a rule's key.ignore_cookies: "*" is safe`)
		}
	}
}
