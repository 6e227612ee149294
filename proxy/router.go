package proxy

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/upstream"
)

// router is one version of the rules, with the upstreams that they name. It
// never changes: a reload replaces it, and a request keeps the one it began with.
type router struct {
	upstream *upstream.Upstream
	policy   rfc9111.Policy
	rules    []*rule
	pools    map[string]pool // by their addresses
}

type pool struct {
	*upstream.Upstream
	retire context.CancelFunc
}

// rule is a rule of the file, resolved against the settings.
type rule struct {
	config.Rule
	paths    []string // as written, with escapes read as in a request's path
	upstream *upstream.Upstream
	policy   rfc9111.Policy
}

// useRules replaces the router. Upstreams that stay keep their connections.
func (p *Proxy) useRules(rules []config.Rule) {
	cfg, old := p.cfg, p.router.Load()
	if old == nil {
		old = &router{}
	}
	r := &router{pools: map[string]pool{}, policy: rfc9111.Policy{
		DefaultTTL:      cfg.DefaultTTL.Duration,
		NegativeTTL:     cfg.NegativeTTL.Duration,
		WhileRevalidate: cfg.StaleWhileRevalidate.Duration,
		IfError:         cfg.StaleIfError.Duration,
		StripCookies:    cfg.SetCookie == "strip",
		StoreCookies:    cfg.SetCookie == "store",
	}}
	connect := func(addresses config.Upstreams) *upstream.Upstream {
		name := addresses.String()
		if _, ok := r.pools[name]; !ok {
			if r.pools[name], ok = old.pools[name]; !ok {
				r.pools[name] = p.newPool(addresses)
			}
		}
		return r.pools[name].Upstream
	}
	r.upstream = connect(cfg.Upstream)
	for _, written := range rules {
		resolved := &rule{Rule: written, upstream: r.upstream, policy: r.policy}
		if written.Upstream.Set {
			resolved.upstream = connect(written.Upstream.Value)
		}
		for _, pattern := range written.Match.Path {
			resolved.paths = append(resolved.paths, unescape(pattern, isText))
		}
		resolved.overridePolicy()
		r.rules = append(r.rules, resolved)
	}
	p.router.Store(r)
	for name, unused := range old.pools {
		if _, kept := r.pools[name]; !kept {
			unused.retire()
		}
	}
}

func (p *Proxy) newPool(addresses config.Upstreams) pool {
	cfg := p.cfg
	secure := &tls.Config{RootCAs: cfg.UpstreamCA.Pool, MinVersion: tls.VersionTLS12}
	if addresses.String() == cfg.Upstream.String() {
		secure.ServerName = cfg.UpstreamServerName
	}
	ctx, retire := context.WithCancel(p.life)
	return pool{upstream.New(ctx, upstream.Options{
		Addresses:      addresses,
		TLS:            secure,
		OwnHost:        cfg.UpstreamOwnHost,
		Timeout:        cfg.UpstreamTimeout.Duration,
		ConnectTimeout: cfg.UpstreamConnectTimeout.Duration,
		HealthPath:     cfg.UpstreamHealthPath,
		Limit:          p.limit,
		Log:            p.log,
	}), retire}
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

func (r *router) addressesDown() (n int) {
	for _, pool := range r.pools {
		n += pool.Down()
	}
	return n
}

// match returns the first rule for a request. Applications differ in how far
// they decode and tidy a path, and Larder passes it on untouched; plain is false
// if that could make the application serve a path that belongs to another rule.
func (r *router) match(req *message.Request) (found *rule, plain bool) {
	if len(r.rules) == 0 {
		return nil, true
	}
	host, sent := hostName(req.Host), pathOf(req.Target)
	first := func(path string) *rule {
		for _, rule := range r.rules {
			if rule.covers(host, path) && rule.allows(req.Method) {
				return rule
			}
		}
		return nil
	}
	found = first(unescape(sent, isText))
	if !strings.ContainsAny(sent, `%\;`) && !strings.Contains(sent, "/.") && !strings.Contains(sent, "//") {
		return found, true
	}
	decoded := unescape(sent, func(byte) bool { return true })
	for _, reading := range [...]string{sent, decoded} {
		reading = unescape(reading, isText)
		for _, tidied := range [...]string{reading, tidy(reading), tidy(withoutParameters(strings.ReplaceAll(reading, `\`, "/")))} {
			if first(tidied) != found {
				return nil, false
			}
		}
	}
	return found, true
}

func hostName(host string) string {
	if port := (&url.URL{Host: host}).Port(); port != "" {
		host = host[:len(host)-len(port)]
	}
	return strings.ToLower(strings.TrimRight(host, ":."))
}

func (r *rule) covers(host, path string) bool {
	return (len(r.Match.Host) == 0 || matchesAny(r.Match.Host, host)) && (len(r.paths) == 0 || matchesAny(r.paths, path))
}

func (r *rule) allows(method string) bool {
	return len(r.Match.Method) == 0 || slices.Contains(r.Match.Method, method) ||
		method == http.MethodHead && slices.Contains(r.Match.Method, http.MethodGet)
}

// matchesAny matches s against patterns in which * stands for any run of characters.
func matchesAny(patterns []string, s string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		start, pattern, wild := strings.Cut(pattern, "*")
		rest, ok := strings.CutPrefix(s, start)
		for ok && strings.Contains(pattern, "*") {
			var part string
			part, pattern, _ = strings.Cut(pattern, "*")
			_, rest, ok = strings.Cut(rest, part)
		}
		return ok && (wild && strings.HasSuffix(rest, pattern) || rest == pattern)
	})
}

// isText picks the bytes that a client has to escape, and that delimit nothing.
func isText(c byte) bool { return c == ' ' || c >= 0x80 }

// unescape decodes the escapes of the bytes that pick chooses.
func unescape(s string, pick func(byte) bool) string {
	if !strings.Contains(s, "%") {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '%' && i+2 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil && pick(byte(n)) {
				c, i = byte(n), i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// tidy resolves dot segments and merges slashes, keeping one at the end.
func tidy(p string) string {
	cleaned := path.Clean(p)
	if cleaned != "/" && (strings.HasSuffix(p, "/") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")) {
		cleaned += "/"
	}
	return cleaned
}

// withoutParameters drops what follows a semicolon in each segment, as servlet
// containers do.
func withoutParameters(p string) string {
	segments := strings.Split(p, "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	return strings.Join(segments, "/")
}

// selectURL returns the selectors for everything stored for one URL: as it was
// given, and then as each rule that may apply would key it.
func (p *Proxy) selectURL(host, target string) []store.Selector {
	selectors := []store.Selector{{Host: host, Target: target}}
	path := unescape(pathOf(target), isText)
	for _, rule := range p.router.Load().rules {
		// A request's Host may be an inner name for the host that the caller knows.
		if len(rule.paths) > 0 && !matchesAny(rule.paths, path) {
			continue
		}
		keyed := store.Selector{Host: host, Target: rule.shapeTarget(target)}
		if !slices.Contains(selectors, keyed) {
			selectors = append(selectors, keyed)
		}
		if len(rule.Match.Host)+len(rule.Match.Method) == 0 {
			break
		}
	}
	return selectors
}
