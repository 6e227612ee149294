package proxy

import (
	"crypto/tls"
	"net"
	"sync/atomic"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/spec"
	"github.com/larder-cache/larder/proxy/internal/upstream"
)

// useRules replaces the routes. Backends that stay keep their connections, health and queue.
func (p *Proxy) useRules(rules []config.Rule) {
	_, warnings := p.cfg.WithProfile(rules)
	for _, warning := range warnings {
		p.log.Warn().Msg(warning)
	}
	s := spec.Compile(p.cfg, rules)
	defined := map[string]upstream.Definition{}
	for name, b := range s.Backends {
		defined[name] = p.defineBackend(b)
	}
	backends := p.backends.Use(p.life, defined)
	p.useSpec(s, func(name string) engine.Origin { return backends[name] })
}

func (p *Proxy) useSpec(s *spec.Spec, backend func(name string) engine.Origin) {
	p.routes.Store(route.NewTable(s, route.Options{Name: p.name, Filters: p.filters(), Backend: backend}))
}

func (p *Proxy) defineBackend(b *spec.Backend) upstream.Definition {
	cfg := p.cfg
	return upstream.Definition{
		Options: upstream.Options{
			TLS:     &tls.Config{RootCAs: cfg.UpstreamCA.Pool, ServerName: b.ServerName, MinVersion: tls.VersionTLS12},
			OwnHost: b.OwnHost, Timeout: cfg.UpstreamTimeout.Duration, ConnectTimeout: cfg.UpstreamConnectTimeout.Duration, Log: p.log,
		},
		Settings: upstream.Settings{Addresses: b.Addresses, HealthPath: b.HealthPath, MaxRequests: b.MaxRequests, Queue: b.Queue},
	}
}

// filters returns those that the settings call for. It comes after listen.
func (p *Proxy) filters() (filters []filter.Filter) {
	cfg := p.cfg
	if len(cfg.PurgeAllow) > 0 || cfg.PurgeToken != "" {
		filters = append(filters, filter.PluginPurge{Allows: cfg.PurgeAllow.Contains, Token: string(cfg.PurgeToken)})
	}
	if p.acme != nil {
		filters = append(filters, filter.Challenge(p.acme.Challenge))
	}
	if p.secure != nil && cfg.TLSRedirect {
		filters = append(filters, filter.HTTPS{Port: p.secure.Addr().(*net.TCPAddr).Port})
	}
	return append(filters, filter.MaxForwards{})
}

// policies implements cache.Policies by the routes that are in force.
type policies struct{ routes *atomic.Pointer[route.Table] }

func (p policies) For(host, target string) *cache.Policy {
	return p.routes.Load().For(host, target).Policy
}

func (p policies) SelectURL(host, target string) []purge.Selector {
	return p.routes.Load().SelectURL(host, target)
}
