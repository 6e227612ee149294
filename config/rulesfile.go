package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// LoadRules reads a rules file. Its error names the line of each mistake.
func LoadRules(path string) ([]Rule, error) {
	text, err := readText(path, maxRulesSize)
	if err != nil {
		return nil, err
	}
	rules, problems := parseRules(text)
	if len(problems) > 0 {
		return nil, errors.New(strings.Join(problems[:min(len(problems), maxProblems)], "; "))
	}
	return rules, nil
}

// parseRules returns rules that are fit for use only if there are no problems.
func parseRules(text string) (rules []Rule, problems []string) {
	if problem := mistyped(text); problem != "" {
		return nil, []string{problem}
	}
	var document yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); err != nil && !errors.Is(err, io.EOF) {
		return nil, explainYAML(err)
	}
	if extra := new(yaml.Node); !errors.Is(decoder.Decode(extra), io.EOF) {
		return nil, []string{fmt.Sprintf("line %d: the file must hold one YAML document", max(extra.Line, 1))}
	}
	if budget := maxRulesNodes; !fits(&document, &budget, 0) {
		return nil, []string{fmt.Sprintf("aliases expand to more than %d values", maxRulesNodes)}
	}

	unquote(&document)
	problems = sections[0].unknownKeys(nil, &document)
	var file rulesFile
	if document.Kind != 0 {
		if err := file.decode(&document); err != nil {
			problems = append(problems, explainYAML(err)...)
		}
	}
	if len(problems) > 0 {
		return nil, problems
	}
	// An empty file is more likely half written than meant to drop every rule.
	if file.Rules == nil {
		return nil, []string{`line 1: the file has no "rules"; write "rules: []" for none`}
	}
	problems = file.finishUpstreams()
	for i, rule := range *file.Rules {
		line, problem := file.places.Rules[i].Line, "the rule is empty"
		if rule != nil {
			rule.line = line
			problem = file.finishRule(rule, file.written.Rules[i])
			rules = append(rules, *rule)
		}
		if problem != "" {
			problems = append(problems, fmt.Sprintf("line %d: %s", line, problem))
		}
	}
	return rules, append(problems, valueless(&document)...)
}

// rulesFile is a document, decoded once for each view of it that is needed.
type rulesFile struct {
	Rules     *[]*Rule                  `yaml:"rules"`
	Upstreams map[string]*NamedUpstream `yaml:"upstreams"`

	written struct{ Rules []*writtenRule }
	places  struct {
		Rules     []yaml.Node
		Upstreams map[string]yaml.Node
	}
}

// writtenRule has what the fields of Rule cannot hold.
type writtenRule struct {
	Match           writtenConditions
	Upstream        yaml.Node
	Bypass          *bool
	OverridePrivate *bool `yaml:"override_private"`
	Key             struct {
		SortQuery *bool `yaml:"sort_query"`
	}
}

func (f *rulesFile) decode(document *yaml.Node) error {
	if err := document.Decode(f); err != nil {
		return err
	}
	return cmp.Or(document.Decode(&f.written), document.Decode(&f.places))
}

func (f *rulesFile) finishRule(r *Rule, written *writtenRule) (problem string) {
	for key, value := range map[string]*bool{"bypass": written.Bypass, "override_private": written.OverridePrivate, "sort_query": written.Key.SortQuery} {
		if value != nil && !*value {
			r.turnedOff = append(r.turnedOff, key)
		}
	}
	slices.Sort(r.turnedOff)
	r.Conditions, problem = written.Match.resolve()
	return cmp.Or(problem, f.lookUpUpstream(r, resolved(&written.Upstream)), r.finish())
}

// mistyped finds the mistakes that cannot be seen, and that YAML explains badly.
func mistyped(text string) string {
	for i, line := range strings.Split(text, "\n") {
		content, _, _ := strings.Cut(line, "#")
		var problem string
		switch {
		case !utf8.ValidString(line) || strings.Contains(line, "\x00"):
			problem = "the file is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8"
		case strings.HasPrefix(strings.TrimLeft(content, " "), "\t") && strings.TrimSpace(content) != "":
			problem = "indent with spaces, not tabs"
		case strings.Contains(content, "\u00a0"):
			problem = "there is a no-break space; use a plain one"
		default:
			continue
		}
		return fmt.Sprintf("line %d: %s", i+1, problem)
	}
	return ""
}

// fits reports whether a document, with its aliases expanded, has no more nodes than the
// budget and is not endlessly deep.
func fits(node *yaml.Node, budget *int, depth int) bool {
	*budget--
	if *budget < 0 || depth > 100 || node.Alias != nil && !fits(node.Alias, budget, depth+1) {
		return false
	}
	for _, child := range node.Content {
		if !fits(child, budget, depth+1) {
			return false
		}
	}
	return true
}

// unquote lets "true" and "false" be switches, as "yes" and "no" are to the library, and "50" a
// number. Where a string is wanted, they still give their text.
func unquote(node *yaml.Node) {
	if node.Kind == yaml.ScalarNode && (node.Value == "true" || node.Value == "false") {
		node.Tag = "!!bool"
	}
	if node.Kind == yaml.ScalarNode && plainNumber.MatchString(node.Value) {
		node.Tag = "!!int"
	}
	for _, child := range node.Content {
		unquote(child)
	}
}

var plainNumber = regexp.MustCompile(`^(0|[1-9]\d{0,8})$`)

// valueless finds keys without a value: an empty "path:" would match everything.
func valueless(node *yaml.Node) (problems []string) {
	for i, child := range node.Content {
		if node.Kind == yaml.MappingNode && i%2 == 1 && isBlank(node.Content[i-1].Value, child) {
			problems = append(problems, fmt.Sprintf("line %d: %q has no value", node.Content[i-1].Line, node.Content[i-1].Value))
		}
		problems = append(problems, valueless(child)...)
	}
	return problems
}

func isBlank(key string, value *yaml.Node) bool {
	if value.Kind == yaml.SequenceNode {
		return len(value.Content) == 0 && (key == "host" || key == "path" || key == "method")
	}
	return value.Kind == yaml.ScalarNode && (value.ShortTag() == "!!null" || strings.Trim(value.Value, ", ") == "")
}

var wrongType = regexp.MustCompile(`(?s)cannot unmarshal !!\w+ (.*?) ?into (bool|string|uint32|\[\])?.*`)

// explainYAML rids the library's messages of Go's type names.
func explainYAML(err error) (problems []string) {
	typeErr, ok := errors.AsType[*yaml.TypeError](err)
	if !ok {
		problem := strings.TrimPrefix(err.Error(), "yaml: ")
		if !strings.HasPrefix(problem, "line ") && !strings.Contains(problem, "anchor") {
			problem = "line 1: " + problem // The library names every line but the first.
		}
		if strings.Contains(problem, "alphabetic or numeric") || strings.Contains(problem, "unknown anchor") {
			problem += ` (put a pattern that starts with * in quotes)`
		}
		return []string{problem}
	}
	wanted := map[string]string{"bool": "true or false", "string": "a string", "uint32": "a whole number", "[]": "a list", "": "keys and values"}
	for _, problem := range typeErr.Errors {
		if m := wrongType.FindStringSubmatch(problem); m != nil {
			problem = strings.Replace(problem, m[0], "expected "+wanted[m[2]]+strings.TrimSuffix(", not "+m[1], ", not "), 1)
		}
		problems = append(problems, problem)
	}
	return problems
}

// lineError returns an error after which the YAML library goes on to find others.
func lineError(node *yaml.Node, problem string) error {
	return &yaml.TypeError{Errors: []string{fmt.Sprintf("line %d: %s", node.Line, problem)}}
}
