package route

import (
	"net/http"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Table is one version of the rules, resolved against the settings. It never
// changes: a reload replaces it, and a request keeps the one that it began with.
type Table struct {
	name     string // of this process in Via
	trusted  config.Networks
	codings  []string // in which stored text is offered
	rules    []*rule
	fallback destination // of requests that match no rule
}

// rule is a rule of the file, resolved against the settings.
type rule struct {
	config.Rule
	destination
	paths []string // as written, with escapes read as in a request's path
}

// destination is where requests go, and how their responses are judged.
type destination struct {
	policy    rfc9111.Policy
	selectURL purge.URLSelectors // of what an unsafe request invalidates
	// These differ only in whether they add a Forwarded field to a request that has none.
	usual, restating *forwarder
}

// origin returns the way upstream. A request whose Forwarded field was forged gets
// a true one in its place.
func (d *destination) origin(forged bool) engine.Origin {
	if forged {
		return d.restating
	}
	return d.usual
}

// NewTable resolves rules. name stands for this process in Via, and connect returns
// the application at some addresses.
func NewTable(cfg *config.Config, rules []config.Rule, name string, connect func(config.Upstreams) engine.Origin) *Table {
	t := &Table{name: name, trusted: cfg.TrustedProxies, codings: cfg.Compress}
	t.fallback.selectURL = selectAsSent
	lead := func(d *destination, addresses config.Upstreams) {
		application := connect(addresses)
		d.usual, d.restating = newForwarder(application, name, false), newForwarder(application, name, true)
	}
	t.fallback.policy = rfc9111.Policy{
		DefaultTTL:      cfg.DefaultTTL.Duration,
		NegativeTTL:     cfg.NegativeTTL.Duration,
		WhileRevalidate: cfg.StaleWhileRevalidate.Duration,
		IfError:         cfg.StaleIfError.Duration,
		StripCookies:    cfg.SetCookie == "strip",
		StoreCookies:    cfg.SetCookie == "store",
	}
	lead(&t.fallback, cfg.Upstream)
	for _, written := range rules {
		resolved := &rule{Rule: written, destination: t.fallback}
		if written.Upstream.Set {
			lead(&resolved.destination, written.Upstream.Value)
		}
		for _, pattern := range written.Match.Path {
			resolved.paths = append(resolved.paths, message.Unescape(pattern, isText))
		}
		resolved.selectURL = resolved.selectKeyed
		resolved.overridePolicy()
		t.rules = append(t.rules, resolved)
	}
	return t
}

func (r *rule) overridePolicy() {
	r.policy.OverridePrivate = r.OverridePrivate
	for target, value := range map[*time.Duration]config.Optional[config.Duration]{
		&r.policy.TTL: r.TTL, &r.policy.DefaultTTL: r.DefaultTTL, &r.policy.NegativeTTL: r.NegativeTTL,
		&r.policy.IfError: r.StaleIfError, &r.policy.WhileRevalidate: r.StaleWhileRevalidate,
	} {
		if value.Set {
			*target = value.Value.Duration
		}
	}
}

// RuleFor returns the rule for a GET of a URL, or nil if none matches.
func (t *Table) RuleFor(host, target string) *config.Rule {
	if found, _ := t.match(&message.Request{Method: http.MethodGet, Host: host, Target: target}); found != nil {
		return &found.Rule
	}
	return nil
}

// RuleOf returns the rule under which a key was made, or nil if there was none or
// it has gone.
func (t *Table) RuleOf(key string) *config.Rule {
	for _, rule := range t.rules {
		if strings.Contains(key, "\nrule="+rule.ID) {
			return &rule.Rule
		}
	}
	return nil
}
