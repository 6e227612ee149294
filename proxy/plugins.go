package proxy

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/vocab"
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

// IsPluginMethod reports whether plugins purge with a method.
func IsPluginMethod(method string) bool { return purge.IsPluginMethod(method) }

// PurgeForPlugin translates a plugin's request and carries it out like Purge.
func (p *Proxy) PurgeForPlugin(ctx context.Context, r PluginPurge) (PurgeResult, error) {
	request := purge.PluginRequest{Method: r.Method, Host: r.Host, Target: r.Target, Header: r.Header, Fields: r.Fields, Caches: p.caches}
	meant, err := request.Translate(p.rules.Load().SelectURL)
	if err != nil {
		// Many plugins never read the answer.
		p.noisy.Warn().Stringer("peer", r.Peer).Str("error", fmt.Sprintf("%.200s", err)).Msg("cannot interpret a plugin's purge")
		return PurgeResult{}, err
	}
	return p.purge(ctx, meant, false, r.Peer)
}

func (p *Proxy) caches(host string) bool {
	for range p.store.Select(purge.Selector{Host: host}) {
		return true
	}
	return false
}

// AllowsPlugin reports whether a plugin's request comes straight from a peer in
// LARDER_PURGE_ALLOW. The peer of a request that a proxy has relayed is that
// proxy, not its sender.
func (p *Proxy) AllowsPlugin(r PluginPurge) bool {
	relayed := slices.ContainsFunc(r.Fields, func(name string) bool {
		f := message.Field{Name: name}
		return route.ShowsRelay(f) || f.Is("Via")
	})
	return !relayed && p.cfg.PurgeAllow.Contains(r.Peer)
}

// answerPlugin answers a plugin on the traffic port.
func (p *Proxy) answerPlugin(ctx context.Context, r *route.Route) engine.Result {
	req := r.Request.Clone() // the purge log keeps its text
	asked := PluginPurge{Method: req.Method, Host: req.Host, Target: req.Target, Header: req.Header.Joined, Peer: req.Peer}
	for _, f := range req.Header {
		asked.Fields = append(asked.Fields, f.Name)
	}
	// Routing has removed the forwarding fields that it does not trust.
	if allowed := !r.Relayed && p.AllowsPlugin(asked); !allowed && !p.hasPurgeToken(req) {
		return engine.Refusal(http.StatusForbidden, vocab.PurgeRequest, "purging takes a direct connection from an allowed address, or the purge token", r.Arrived)
	}
	result, err := p.PurgeForPlugin(ctx, asked)
	if err != nil {
		return engine.Refusal(http.StatusBadRequest, vocab.PurgeRequest, err.Error(), r.Arrived)
	}
	answer, _ := json.Marshal(result) //nolint:errchkjson // plain fields
	res := message.Text(result.Status(), string(answer))
	res.Header = res.Header.With("Content-Type", "application/json")
	return engine.Local(res, vocab.PurgeRequest, r.Arrived)
}

func (p *Proxy) hasPurgeToken(req *message.Request) bool {
	token := p.cfg.PurgeToken
	isToken := func(given string) bool {
		return token != "" && subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
	}
	return isToken(strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer ")) || isToken(req.Header.Get("X-Purge-Token"))
}
