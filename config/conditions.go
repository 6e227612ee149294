package config

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/internal/wildcard"
)

// Condition is a demand of a rule's match on the query, the header or the cookies.
// It holds if any one of its patterns matches a name with its value.
type Condition struct {
	On    string // "query", "headers" or "cookies"
	AnyOf []Pattern
}

// Pattern matches a query parameter, a header line or a cookie. The name of a header
// is in lower case, with hyphens for underscores.
type Pattern struct{ Name, Value string }

// writtenConditions are the keys under match that Rule.Match lacks. That is an unnamed
// struct type, so a new field in it would break any caller that spells the type out.
type writtenConditions struct {
	Query   alternatives `yaml:"query"`
	Headers alternatives `yaml:"headers"`
	Cookies alternatives `yaml:"cookies"`
}

// alternatives holds the patterns of each of several conditions. A list of names,
// or of name=value, is one condition. A map is one for each of its names.
type alternatives [][]Pattern

// UnmarshalYAML implements yaml.Unmarshaler.
func (a *alternatives) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.MappingNode {
		var byName map[string]List
		if err := node.Decode(&byName); err != nil {
			return err
		}
		for _, name := range sortedKeys(byName) {
			var patterns []Pattern
			for _, value := range byName[name] {
				patterns = append(patterns, Pattern{name, value})
			}
			*a = append(*a, patterns)
		}
	} else {
		var list List
		if err := list.UnmarshalYAML(node); err != nil {
			return err
		}
		var patterns []Pattern
		for _, item := range list {
			name, value, hasValue := strings.Cut(item, "=")
			if !hasValue {
				value = "*"
			}
			patterns = append(patterns, Pattern{name, value})
		}
		*a = alternatives{patterns}
	}
	if len(*a) == 0 {
		return lineError(node, "expected at least one name")
	}
	return nil
}

// resolve checks the conditions and puts them in one list.
func (w *writtenConditions) resolve() (conditions []Condition, problem string) {
	for _, written := range []struct {
		on   string
		each alternatives
	}{{"query", w.Query}, {"headers", w.Headers}, {"cookies", w.Cookies}} {
		for _, patterns := range written.each {
			c := Condition{written.on, patterns}
			if problem := c.finish(); problem != "" {
				return nil, problem
			}
			conditions = append(conditions, c)
		}
	}
	return conditions, ""
}

// finish checks a condition and normalises its names.
func (c *Condition) finish() (problem string) {
	if len(c.AnyOf) == 0 {
		return fmt.Sprintf("match.%s has an empty list, which no request can match", c.On)
	}
	if c.On != "query" { // A parameter's name may have a space.
		c.AnyOf = splitNames(c.AnyOf)
	}
	for i, p := range c.AnyOf {
		switch {
		case p.Name == "":
			return fmt.Sprintf("match.%s has a value without a name", c.On)
		case c.On == "query" && strings.ContainsAny(p.Name, "?&"):
			return fmt.Sprintf("match.query %q must be one parameter, without ? or &", p.Name)
		case c.On == "cookies" && strings.ContainsAny(p.Name, "; "):
			return fmt.Sprintf("match.cookies %q is not a cookie's name", p.Name)
		case c.On != "headers":
		case !httpguts.ValidHeaderFieldName(p.Name):
			return fmt.Sprintf("match.headers %q is not a header name; write a value as name=value", p.Name)
		case strings.EqualFold(p.Name, "Host"):
			return "match.headers cannot hold Host: use match.host"
		default:
			c.AnyOf[i].Name = wildcard.FoldField(p.Name)
		}
	}
	return ""
}

// splitNames makes a pattern of each name, where names without values are separated by spaces.
func splitNames(patterns []Pattern) (split []Pattern) {
	for _, p := range patterns {
		names := List{p.Name}
		if p.Value == "*" && strings.Contains(p.Name, " ") {
			names = names.words()
		}
		for _, name := range names {
			split = append(split, Pattern{name, p.Value})
		}
	}
	return split
}
