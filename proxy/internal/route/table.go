package route

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Table is one version of the rules, resolved against the settings. It never
// changes: a reload replaces it, and a request keeps the one that it began with.
type Table struct {
	name      string // of this process in Via
	trusted   config.Networks
	codings   []string      // in which stored text is offered
	analytics *wildcard.Set // patterns for the names of cookies that only scripts read
	rules     []*rule
	fallback  destination // of requests that match no rule
}

// rule is a rule of the file, resolved against the settings.
type rule struct {
	config.Rule
	destination
	paths       []string // as written, with escapes read as in a request's path
	keyedFields []string // the request fields that its key depends on
}

// destination is where requests go, and how their responses are judged.
type destination struct {
	policy    rfc9111.Policy
	selectURL purge.URLSelectors // of what an unsafe request invalidates; nil for nothing
	esi       esi.Mode
	// These are nil unless a rule changes the header.
	requestEdit, responseEdit *message.Edit
	// These differ only in that the second adds a Forwarded field to a request that has none.
	forwarder, afterForgery *forwarder
}

// forwardTo sets the forwarders, once the other fields are set. name stands for this
// process in Via.
func (d *destination) forwardTo(application engine.Origin, name string) {
	d.forwarder = &forwarder{application: application, via: "1.1 " + name, offersESI: d.esi != esi.Off, edit: d.requestEdit}
	d.afterForgery = new(*d.forwarder)
	d.afterForgery.addsForwarded = true
}

// origin returns the way upstream. A request whose Forwarded field was forged gets
// a true one in its place.
func (d *destination) origin(forged bool) engine.Origin {
	if forged {
		return d.afterForgery
	}
	return d.forwarder
}

// NewTable resolves rules. name stands for this process in Via, and connect returns
// the application at some addresses.
func NewTable(cfg *config.Config, rules []config.Rule, name string, connect func(config.Upstreams) engine.Origin) *Table {
	t := &Table{name: name, trusted: cfg.TrustedProxies, codings: cfg.Compress, analytics: wildcard.NewSet(cfg.AnalyticsCookies)}
	t.fallback = destination{selectURL: selectAsSent, policy: rfc9111.Policy{
		DefaultTTL:       cfg.DefaultTTL.Duration,
		MaxTTL:           cfg.MaxTTL.Duration,
		NegativeTTL:      cfg.NegativeTTL.Duration,
		WhileRevalidate:  cfg.StaleWhileRevalidate.Duration,
		IfError:          cfg.StaleIfError.Duration,
		StripCookies:     cfg.SetCookie == "strip",
		StoreCookies:     cfg.SetCookie == "store",
		ShareCookiePages: cfg.CookiePages == "share",
	}}
	if cfg.ESI {
		t.fallback.esi = esi.Negotiated
	}
	t.fallback.forwardTo(connect(cfg.Upstream), name)
	for _, written := range rules {
		addresses := cfg.Upstream
		if written.Upstream.Set {
			addresses = written.Upstream.Value
		}
		resolved := newRule(written, t.fallback)
		resolved.forwardTo(connect(addresses), name)
		t.rules = append(t.rules, resolved)
	}
	return t
}

var esiModes = map[string]esi.Mode{"false": esi.Off, "true": esi.Negotiated, "force": esi.Forced}

// newRule resolves all of a rule but its way upstream.
func newRule(written config.Rule, defaults destination) *rule {
	r := &rule{Rule: written, destination: defaults}
	for _, pattern := range r.Match.Path {
		r.paths = append(r.paths, message.Unescape(pattern, isText))
	}
	r.keyedFields = r.Key.Headers
	if len(r.Key.Cookies) > 0 {
		r.keyedFields = append(slices.Clip(r.keyedFields), "Cookie")
	}
	r.selectURL = r.selectKeyed
	if r.Invalidate != nil && !*r.Invalidate {
		r.selectURL = nil
	}
	if mode, given := esiModes[r.ESI]; given {
		r.esi = mode
	}
	r.requestEdit = message.NewEdit(r.RequestHeaders.Set, r.RequestHeaders.Remove)
	r.responseEdit = message.NewEdit(r.ResponseHeaders.Set, r.ResponseHeaders.Remove)

	r.policy.OverridePrivate = r.OverridePrivate
	if r.SetCookie != "" {
		r.policy.StripCookies, r.policy.StoreCookies = r.SetCookie == "strip", r.SetCookie == "store"
	}
	override(&r.policy.TTL, r.TTL)
	override(&r.policy.DefaultTTL, r.DefaultTTL)
	override(&r.policy.MaxTTL, r.MaxTTL)
	override(&r.policy.NegativeTTL, r.NegativeTTL)
	override(&r.policy.IfError, r.StaleIfError)
	override(&r.policy.WhileRevalidate, r.StaleWhileRevalidate)
	return r
}

// override replaces a setting by a rule's value, if the rule has one.
func override(setting *time.Duration, value config.Optional[config.Duration]) {
	if value.Set {
		*setting = value.Value.Duration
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
