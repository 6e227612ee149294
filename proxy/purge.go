package proxy

import (
	"context"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Purge names what to purge: everything that any of its URLs, Paths, Prefixes, Hosts or Tags
// picks, or All.
type Purge cache.Purge

// PurgeResult is the answer of /purge.
type PurgeResult cache.PurgeResult

// Status is the HTTP status to answer with.
func (r PurgeResult) Status() int { return cache.PurgeResult(r).Status() }

// PluginPurge is a request to purge, as plugins written for Varnish send it.
type PluginPurge cache.PluginPurge

// Purge carries out a purge. Once it returns, no request that starts later gets
// a response that it covered. An error means that the purge was malformed.
func (p *Proxy) Purge(ctx context.Context, asked Purge) (PurgeResult, error) {
	result, err := p.cache.Purge(ctx, cache.Purge(asked))
	return PurgeResult(result), err
}

// IsPluginMethod reports whether plugins purge with a method.
func IsPluginMethod(method string) bool { return purge.IsPluginMethod(method) }

// PurgeForPlugin translates a plugin's request and carries it out like Purge.
func (p *Proxy) PurgeForPlugin(ctx context.Context, r PluginPurge) (PurgeResult, error) {
	result, err := p.cache.PurgeForPlugin(ctx, cache.PluginPurge(r))
	return PurgeResult(result), err
}

// AllowsPlugin reports whether a plugin's request comes straight from a peer in
// LARDER_PURGE_ALLOW. The peer of a request that a proxy has relayed is that
// proxy, not its sender.
func (p *Proxy) AllowsPlugin(r PluginPurge) bool {
	return cache.PluginPurge(r).ComesDirectly() && p.cfg.PurgeAllow.Contains(r.Peer)
}
