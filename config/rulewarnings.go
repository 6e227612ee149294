package config

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
)

// maxComparisons bounds the search for hidden rules in a very large file.
const maxComparisons = 1_000_000

// hiddenRules returns a warning for each rule that can never apply, because earlier
// ones match all that it does.
func hiddenRules(rules []Rule) (warnings []string) {
	budget := maxComparisons
	for i := range rules {
		if by := rules[i].hiddenBy(rules[:i], &budget); by != nil {
			warnings = append(warnings, fmt.Sprintf("%s never applies: %s comes first and, alone or with others before it, matches all its requests", rules[i].label(), by.label()))
		}
	}
	return warnings
}

// hiddenBy returns one of the earlier rules that between them take each host, path
// and method of r. It returns nil if some request may reach r.
func (r *Rule) hiddenBy(earlier []Rule, budget *int) (by *Rule) {
	methods := orAll(r.Match.Method)
	for _, host := range orAll(r.Match.Host) {
		for _, path := range orAll(r.Match.Path) {
			if path == "*" {
				path = "/*"
			}
			for _, method := range methods {
				i := slices.IndexFunc(earlier, func(e Rule) bool {
					*budget -= 1 + len(e.Match.Host) + len(e.Match.Path) + len(e.Conditions)
					return *budget < 0 || !e.Continue && e.takes(host, path, method) && implied(e.Conditions, r.Conditions)
				})
				if i < 0 || *budget < 0 {
					return nil
				}
				by = &earlier[i]
			}
		}
	}
	return by
}

func orAll(patterns List) List {
	if len(patterns) == 0 {
		return List{"*"}
	}
	return patterns
}

// takes reports whether the rule matches all that three patterns do. A pattern read as
// text stands for all that it matches, since only a * can match its *.
func (r *Rule) takes(host, path, method string) bool {
	methods := orAll(r.Match.Method)
	return wildcard.Any(orAll(r.Match.Host), host) && wildcard.Any(orAll(r.Match.Path), path) &&
		(wildcard.Any(methods, method) || method == http.MethodHead && wildcard.Any(methods, http.MethodGet))
}

// implied reports whether the wanted conditions hold whenever the given ones do.
func implied(wanted, given []Condition) bool {
	for _, w := range wanted {
		if !slices.ContainsFunc(given, w.follows) {
			return false
		}
	}
	return true
}

// follows reports whether c holds whenever the other condition does.
func (c Condition) follows(other Condition) bool {
	for _, narrow := range other.AnyOf {
		if !slices.ContainsFunc(c.AnyOf, func(wide Pattern) bool {
			return wildcard.Match(wide.Name, narrow.Name) && wildcard.Match(wide.Value, narrow.Value)
		}) {
			return false
		}
	}
	return c.On == other.On
}

// label names the rule in a warning.
func (r *Rule) label() string {
	place := fmt.Sprintf("at line %d", r.line)
	if r.Name == "" {
		return "the rule " + place
	}
	return fmt.Sprintf("the rule %q %s", r.Name, place)
}

// missingCommas warns of the items of rules that look like several. A path or the name of
// a cookie or a parameter may have a space, so those lists are not split at one.
func missingCommas(rules []Rule) (warnings []string) {
	for _, r := range rules {
		names := slices.Concat(r.BypassCookies, r.Key.DropQuery, r.Key.Cookies, r.Key.IgnoreCookies)
		if r.Key.KeepQuery != nil {
			names = append(names, *r.Key.KeepQuery...)
		}
		for _, c := range r.Conditions {
			for _, p := range c.AnyOf {
				names = append(names, p.Name)
			}
		}
		for _, path := range r.Match.Path {
			if strings.Contains(path, " /") || strings.Contains(path, " *.") {
				names = append(names, path)
			}
		}
		if i := slices.IndexFunc(names, func(name string) bool { return strings.Contains(name, " ") }); i >= 0 {
			warnings = append(warnings, fmt.Sprintf("%s takes %q as one item; separate several by commas", r.label(), names[i]))
		}
	}
	return warnings
}
