package config

import (
	"fmt"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/larder-cache/larder/internal/suggest"
)

// NamedUpstream is an entry of the rules file's upstreams. What it leaves out comes from the
// LARDER_UPSTREAM_* settings.
type NamedUpstream struct {
	Name        string              `yaml:"-"`
	Addresses   Optional[Upstreams] `yaml:"addresses"`
	HealthPath  string              `yaml:"health_path"`
	ServerName  string              `yaml:"server_name"`
	MaxRequests *uint32             `yaml:"max_requests"`
	Queue       *uint32             `yaml:"queue"`
}

// upstreamName matches no address: those have a colon, or are all digits.
var upstreamName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,99}$`)

func isUpstreamName(node *yaml.Node) bool {
	return node.Kind == yaml.ScalarNode && upstreamName.MatchString(node.Value)
}

func isHealthPath(path string) bool {
	return strings.HasPrefix(path, "/") && !strings.ContainsAny(path, " \r\n")
}

// finishUpstreams checks the named upstreams, and tells each its name.
func (f *rulesFile) finishUpstreams() (problems []string) {
	for _, name := range sortedKeys(f.Upstreams) {
		var problem string
		switch u := f.Upstreams[name]; {
		case !upstreamName.MatchString(name):
			problem = "must have a name that starts with a letter, and has only letters, digits and _.-"
		case u == nil || len(u.Addresses.Value) == 0:
			problem = "needs addresses, each a URL or host:port"
		case u.HealthPath != "" && !isHealthPath(u.HealthPath):
			problem = "must have a health_path that starts with /"
		default:
			u.Name = name
			continue
		}
		problems = append(problems, fmt.Sprintf("line %d: the upstream %.60q %s", f.places.Upstreams[name].Line, name, problem))
	}
	return problems
}

// lookUpUpstream gives a rule the upstream that it names, if it has a name in place of addresses.
func (f *rulesFile) lookUpUpstream(r *Rule, written *yaml.Node) (problem string) {
	if !isUpstreamName(written) {
		return ""
	}
	if named := f.Upstreams[written.Value]; named != nil {
		r.NamedUpstream, r.Upstream = named, named.Addresses
		return ""
	}
	problem = fmt.Sprintf(`upstream %q: not a URL or host:port, nor a name under "upstreams"`, written.Value)
	if meant := suggest.Key(written.Value, sortedKeys(f.Upstreams)); meant != "" {
		problem += fmt.Sprintf(" (did you mean %q?)", meant)
	}
	return problem
}
