package proxy

import (
	"context"
	"crypto/tls"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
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
			resolved.paths = append(resolved.paths, message.Unescape(pattern, isText))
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
