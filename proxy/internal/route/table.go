package route

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/spec"
)

// Options are what a Table needs beside its Spec.
type Options struct {
	Name    string          // stands for this process in Via
	Filters []filter.Filter // of every route
	Backend func(name string) engine.Origin
}

// Table is the routes of one Spec. A reload replaces it, and a request keeps the one that it
// began with. It is safe for concurrent use.
type Table struct {
	Renames map[string]string // see spec.Spec.Renames

	spec      *spec.Spec
	opts      Options
	analytics *wildcard.Set
	own       []*rule
	hosts     hostIndex // of own
	profiles  map[string][]*rule

	get, post *node // the roots; see spec.Spec.Stack
	nodes     atomic.Int32
	only      *Route // of every request, if there are no rules
}

// NewTable returns the routes of a Spec.
func NewTable(s *spec.Spec, opts Options) *Table {
	t := &Table{
		Renames: s.Renames(), spec: s, opts: opts, analytics: wildcard.NewSet(s.AnalyticsCookies),
		own: newRules(s.Rules, false), profiles: map[string][]*rule{},
	}
	t.hosts = newHostIndex(t.own)
	for name, rules := range s.Profiles {
		t.profiles[name] = newRules(rules, true)
	}
	t.get, t.post = t.newNode(s.Stack(false), nil), t.newNode(s.Stack(true), nil)
	if len(t.own)+len(t.profiles) == 0 {
		t.only = t.get.route()
	}
	return t
}

// node is a stack of rules that some request has matched. There may be far more such stacks than
// rules, so each is compiled when it is first needed, and is kept for the next request.
type node struct {
	stack  spec.Stack
	layers []*rule
	route  func() *Route
	// beneath are the rules of the stack's profile, of which the first that matches is its next layer.
	beneath      []*rule
	fallsThrough bool     // see spec.Stack.FallsThrough
	below        sync.Map // from a *rule to the *node that has it as one more layer
}

// maxNodes bounds the memory of a table, to which clients could add by the rules that they match.
// A stack beyond it is compiled for each request.
const maxNodes = 1 << 16

func (t *Table) newNode(stack spec.Stack, layers []*rule) *node {
	n := &node{stack: stack, layers: layers, beneath: t.profiles[stack.Profile()]}
	n.route = sync.OnceValue(func() *Route { return t.newRoute(stack, layers) })
	return n
}

// with returns the node that has r beneath the layers of n.
func (t *Table) with(n *node, r *rule) *node {
	if known, ok := n.below.Load(r); ok {
		return known.(*node)
	}
	layers := append(slices.Clip(n.layers), r)
	var next *node
	if r.inProfile {
		next = t.newNode(n.stack.WithProfile(r.Rule), layers)
		next.fallsThrough = next.stack.FallsThrough()
	} else {
		next = t.newNode(n.stack.WithOwn(r.Rule), layers)
	}
	if t.nodes.Load() >= maxNodes {
		return next
	}
	t.nodes.Add(1)
	known, _ := n.below.LoadOrStore(r, next)
	return known.(*node)
}

// stackFor returns the layers for a request, if its path is read in one way.
func (t *Table) stackFor(req *message.Request, host, path string) *node {
	n := t.get
	if cache.HasQueryBody(req.Method) {
		n = t.post
	}
	q := query{req, host, path}
	for r := t.hosts.first(&q, 0); r != nil; r = t.hosts.first(&q, r.place+1) {
		n = t.with(n, r)
		if !r.Continue {
			break
		}
	}
	for _, r := range n.beneath {
		if !r.matches(&q) {
			continue
		}
		n = t.with(n, r)
		if !n.fallsThrough {
			break
		}
	}
	return n
}

var ambiguous = Refusing(http.StatusBadRequest, "the path has dot segments, escapes or separators that make it ambiguous")

// Find returns the route of a request that has been admitted. Applications differ in how far
// they decode and tidy a path, and Larder passes it on untouched. So a path is refused if that
// could make the application serve one that belongs to other rules.
func (t *Table) Find(req *message.Request) *Route {
	if t.only != nil {
		return t.only
	}
	var host string
	if t.hosts.hasHosts() {
		host = hostName(req.Host)
	}
	sent := message.PathOf(req.Target)
	found := t.stackFor(req, host, message.Unescape(sent, isText))
	if isPlain(sent) {
		return found.route()
	}
	for path := range readings(sent) {
		if !t.stackFor(req, host, path).stack.Equal(found.stack) {
			return ambiguous
		}
	}
	return found.route()
}

// For returns the route of a plain GET of a URL.
func (t *Table) For(host, target string) *Route {
	return t.Find(&message.Request{Method: http.MethodGet, Host: host, Target: target})
}
