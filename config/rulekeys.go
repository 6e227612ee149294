package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/suggest"
)

// section is a level of the rules file that has a fixed set of keys.
type section struct {
	name  string // The section is the value of this key.
	place string // A message says this to point to it.
	keys  []string
}

var sections = []section{
	{"", "at the top of the file", []string{"rules", "upstreams"}},
	{"upstreams", `under a name in "upstreams"`, keysOf(reflect.TypeFor[NamedUpstream]())},
	{"rules", `directly in a rule, which starts with "- " under "rules"`, keysOf(reflect.TypeFor[Rule]())},
	{"match", `under "match"`, append(keysOf(reflect.TypeOf(Rule{}.Match)), keysOf(reflect.TypeFor[writtenConditions]())...)},
	{"key", `under "key"`, keysOf(reflect.TypeOf(Rule{}.Key))},
	{"request_headers", `under "request_headers"`, keysOf(reflect.TypeFor[HeaderRules]())},
	{"response_headers", `under "response_headers"`, keysOf(reflect.TypeFor[HeaderRules]())},
}

// keysOf lists the YAML keys of a struct type.
func keysOf(t reflect.Type) (keys []string) {
	for field := range t.Fields() {
		if key, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); key != "" && key != "-" {
			keys = append(keys, key)
		}
	}
	return keys
}

// unknownKeys appends a problem for each key that does not belong where it is. The
// node is a value of the section, or a list of them.
func (s *section) unknownKeys(problems []string, node *yaml.Node) []string {
	node = resolved(node)
	if node.Kind != yaml.MappingNode {
		for _, child := range node.Content {
			problems = s.unknownKeys(problems, child)
		}
		return problems
	}
	for pair := range slices.Chunk(node.Content, 2) {
		key := resolved(pair[0])
		switch inner := slices.IndexFunc(sections, func(s section) bool { return s.name == key.Value }); {
		case key.ShortTag() == "!!merge":
			problems = s.unknownKeys(problems, pair[1])
		case !slices.Contains(s.keys, key.Value):
			if len(problems) >= maxProblems {
				return problems
			}
			if problem := fmt.Sprintf("line %d: unknown key %.60q%s", key.Line, key.Value, s.hint(key.Value)); !slices.Contains(problems, problem) {
				problems = append(problems, problem)
			}
		case key.Value == "upstreams": // Its own keys are the user's names.
			for entry := range slices.Chunk(resolved(pair[1]).Content, 2) {
				problems = sections[inner].unknownKeys(problems, entry[len(entry)-1])
			}
		case inner >= 0:
			problems = sections[inner].unknownKeys(problems, pair[1])
		}
	}
	return problems
}

func resolved(node *yaml.Node) *yaml.Node {
	if node.Alias != nil {
		return node.Alias
	}
	return node
}

// hint says where a key belongs, or what it may be a slip for.
func (s *section) hint(key string) string {
	var places []string
	for _, other := range sections {
		if slices.Contains(other.keys, key) {
			places = append(places, other.place)
		}
	}
	if len(places) > 0 {
		return " here: it belongs " + strings.Join(places, " or ")
	}
	variable := prefix + strings.ToUpper(key)
	if slices.ContainsFunc(setting.Of(&Config{}), func(s setting.Setting) bool { return s.Name == variable }) {
		return ": it is the setting " + variable
	}
	if meant := suggest.Key(key, s.keys); meant != "" {
		return fmt.Sprintf(" (did you mean %q?)", meant)
	}
	if strings.HasSuffix(s.name, "_headers") {
		return `: a header belongs under "set" or "remove"`
	}
	return ""
}
