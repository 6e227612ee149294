package route

import (
	"context"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/spec"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// The default settings trust the first of these peers and not the second.
var (
	balancer = netip.MustParseAddr("10.0.0.1")
	stranger = netip.MustParseAddr("192.0.2.7")
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// mirror is an engine.Origin that answers with the request's fields, and with its own
// addresses as the phrase.
type mirror struct{ addresses config.Upstreams }

func (m mirror) Do(_ context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	return &message.Response{Status: 200, Phrase: m.addresses.String(), Header: req.Clone().Header}, nil
}

// newTable loads the entries of a rules file, if there are any, and some settings.
func newTable(t testing.TB, entries string, settings ...string) *Table {
	t.Helper()
	cfg, err := config.Load(append(settings, "LARDER_UPSTREAM=http://127.0.0.1:3000"))
	must(t, err)
	var rules []config.Rule
	if entries != "" {
		path := filepath.Join(t.TempDir(), "rules.yaml")
		must(t, os.WriteFile(path, []byte("rules:\n"+entries), 0o600))
		rules, err = config.LoadRules(path)
		must(t, err)
	}
	s := spec.Compile(cfg, rules)
	return NewTable(s, Options{Name: "larder-1", Backend: func(name string) engine.Origin { return mirror{s.Backends[name].Addresses} }})
}

// request returns a request from the balancer. Its line is a method and a target.
func request(line string, fields ...string) *message.Request {
	req := &message.Request{Scheme: "http", Host: "Example.com", Version: "1.1", Peer: balancer}
	req.Method, req.Target, _ = strings.Cut(line, " ")
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header = append(req.Header, message.Field{Name: name, Value: value})
	}
	return req
}

func withBody(req *message.Request, content string) *message.Request {
	req.Body, req.Length, req.Sized = message.Bytes([]byte(content), nil), int64(len(content)), true
	return req
}

func chunked(req *message.Request, body message.Body) *message.Request {
	req.Body, req.Length = body, message.Unknown
	return req
}

func from(peer netip.Addr, req *message.Request) *message.Request {
	req.Peer = peer
	return req
}

// planner only makes plans, so the tests can share it.
var planner = sync.OnceValue(func() *cache.Cache {
	c, _ := cache.Open(cache.Options{Store: store.Options{Budget: 1 << 20, Now: time.Now}, Log: slog.New(slog.DiscardHandler)})
	return c
})

// plan is what a table and a cache have made of a request.
type plan struct {
	*cache.Answer
	route   *Route
	Relayed bool
}

func newPlan() *plan { return &plan{Answer: planner().NewAnswer(nil)} }

// make does what the pipeline does before it resolves a request.
func (p *plan) make(table *Table, req *message.Request) {
	p.Close()
	p.Begin(req)
	from := table.Admit(req)
	p.route, p.Relayed, p.Looped = table.Find(req), from.Relayed, from.Looped
	if len(p.route.Filters) > 0 {
		p.Result, _ = p.route.Filters[0].Apply(&filter.Exchange{Request: req})
		return
	}
	p.Apply(p.route.Policy, p.route.Origin(from))
}

func routed(table *Table, req *message.Request) *plan {
	p := newPlan()
	p.make(table, req)
	return p
}

// text returns fields on one line, separated by bars.
func text(h message.Header) string {
	return strings.ReplaceAll(strings.TrimSuffix(string(h.AppendTo(nil)), "\r\n"), "\r\n", " | ")
}
