package route

import (
	"net/http"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/spec"
)

// rule is a rule of the Spec, ready for matching.
type rule struct {
	*spec.Rule
	place      int // in its list
	inProfile  bool
	checksHost bool     // the hostIndex alone does not show that its host matches
	paths      []string // as written, with escapes read as in a request's path
}

func newRules(written []*spec.Rule, inProfile bool) (rules []*rule) {
	for place, w := range written {
		r := &rule{Rule: w, place: place, inProfile: inProfile}
		for _, pattern := range w.Match.Paths {
			r.paths = append(r.paths, message.Unescape(pattern, isText))
		}
		rules = append(rules, r)
	}
	return rules
}

// query is a request, with its host and one reading of its path as rules match them.
type query struct {
	*message.Request
	host, path string
}

// matches is for a rule that the hostIndex has for the host, or that names no host.
func (r *rule) matches(q *query) bool {
	return r.coversPath(q.path) && r.allows(q.Method) && r.meets(q.Request) && (!r.checksHost || wildcard.Any(r.Match.Hosts, q.host))
}

func (r *rule) coversPath(path string) bool { return len(r.paths) == 0 || wildcard.Any(r.paths, path) }

func (r *rule) allows(method string) bool {
	methods := r.Match.Methods
	return len(methods) == 0 || wildcard.Any(methods, method) || method == http.MethodHead && wildcard.Any(methods, http.MethodGet)
}
