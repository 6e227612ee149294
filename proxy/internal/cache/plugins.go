package cache

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// PluginPurge is a request to purge, as plugins written for Varnish send it.
type PluginPurge struct {
	Method string
	Host   string // empty for every host
	Target string
	Header func(name string) string // all lines of a field, joined by commas

	// Fields names all of the request's fields, so that a selector which Larder does
	// not know is refused and not overlooked.
	Fields []string
	Peer   netip.Addr // who sent it
}

// ComesDirectly reports whether no field shows that a proxy has relayed the request. If one has,
// Peer is that proxy and not the sender.
func (r PluginPurge) ComesDirectly() bool {
	return !slices.ContainsFunc(r.Fields, func(name string) bool {
		f := message.Field{Name: name}
		return f.ShowsRelay() || f.Is("Via")
	})
}

// PurgeForPlugin translates a plugin's request and carries it out like Purge.
func (c *Cache) PurgeForPlugin(ctx context.Context, r PluginPurge) (PurgeResult, error) {
	request := purge.PluginRequest{Method: r.Method, Host: r.Host, Target: r.Target, Header: r.Header, Fields: r.Fields, Caches: c.caches}
	meant, err := request.Translate(c.opts.Policies.SelectURL)
	if err != nil {
		// Many plugins never read the answer.
		c.opts.Noisy.Warn("cannot interpret a plugin's purge", "peer", r.Peer.String(), "error", fmt.Sprintf("%.200s", err))
		return PurgeResult{}, err
	}
	return c.purge(ctx, meant, false, r.Peer)
}

func (c *Cache) caches(host string) bool {
	for range c.store.Select(purge.Selector{Host: host}) {
		return true
	}
	return false
}
