package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/suggest"
)

const prefix = setting.Prefix

// Help describes every setting and its default, by group.
func Help() string {
	var groups []string
	entries := map[string]string{}
	group := ""
	for _, s := range setting.Of(&Config{}) {
		group = cmp.Or(s.Tag.Get("group"), group)
		if entries[group] == "" {
			groups = append(groups, group)
		}
		names := s.Flag() + ", " + s.Name
		if setting.Is[Secret](s) {
			names = s.Name
		}
		entries[group] += fmt.Sprintf("  %s (default: %s)\n      %s\n", names, s.Default(), s.Tag.Get("help"))
	}
	var b strings.Builder
	for _, group := range groups {
		fmt.Fprintf(&b, "\n%s:\n%s", group, entries[group])
	}
	return strings.ReplaceAll(b.String(), "(default: required)", "(required)")
}

// Values returns the settings in force by variable name, without secrets.
func (c *Config) Values() map[string]string {
	values := map[string]string{}
	for _, s := range setting.Of(c) {
		values[s.Name] = fmt.Sprint(s.Value)
	}
	return values
}

// serviceLink matches what Kubernetes injects for a Service whose name starts
// with "larder".
var serviceLink = regexp.MustCompile(`^LARDER_SERVICE_|_SERVICE_(HOST|PORT)|_PORT(_\d+_(TCP|UDP|SCTP)(_[A-Z]+)?)?$`)

// Unknown returns a warning for each LARDER_ variable that is no setting.
func Unknown(environ []string) (warnings []string) {
	var known []string
	for _, s := range setting.Of(&Config{}) {
		known = append(known, strings.TrimPrefix(s.Name, prefix))
	}
	for _, pair := range environ {
		variable, _, _ := strings.Cut(pair, "=")
		name, ours := strings.CutPrefix(variable, prefix)
		if !ours || serviceLink.MatchString(variable) || slices.Contains(known, name) {
			continue
		}
		hint := "see larder --help"
		if meant := suggest.Name(name, known); meant != "" {
			hint = "did you mean " + prefix + meant + "?"
		}
		warnings = append(warnings, variable+" is not a setting; "+hint)
	}
	slices.Sort(warnings)
	return warnings
}
