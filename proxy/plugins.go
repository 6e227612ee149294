package proxy

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"net/http"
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
}

// IsPluginMethod reports whether plugins purge with a method.
func IsPluginMethod(method string) bool { return purge.IsPluginMethod(method) }

// PurgeForPlugin translates a plugin's request and carries it out like Purge.
func (p *Proxy) PurgeForPlugin(ctx context.Context, r PluginPurge) (PurgeResult, error) {
	meant, err := purge.PluginRequest(r).Translate(p.rules.Load().SelectURL)
	if err != nil {
		return PurgeResult{}, err
	}
	return p.purge(ctx, meant, false)
}

// answerPlugin answers a plugin on the traffic port.
func (p *Proxy) answerPlugin(ctx context.Context, r *route.Route) engine.Result {
	if !p.mayPurge(r) {
		return engine.Refusal(http.StatusForbidden, vocab.PurgeRequest, "purging takes a direct connection from an allowed address, or the purge token", r.Arrived)
	}
	req := r.Request.Clone() // the purge log keeps its text
	result, err := p.PurgeForPlugin(ctx, PluginPurge{req.Method, req.Host, req.Target, req.Header.Joined})
	if err != nil {
		return engine.Refusal(http.StatusBadRequest, vocab.PurgeRequest, err.Error(), r.Arrived)
	}
	answer, _ := json.Marshal(result) //nolint:errchkjson // plain fields
	res := message.Text(result.Status(), string(answer))
	res.Header = res.Header.With("Content-Type", "application/json")
	return engine.Local(res, vocab.PurgeRequest, r.Arrived)
}

func (p *Proxy) mayPurge(r *route.Route) bool {
	req, token := r.Request, p.cfg.PurgeToken
	isToken := func(given string) bool {
		return token != "" && subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
	}
	// The peer of a request that a proxy has relayed is that proxy, not its sender.
	direct := !r.Relayed && !req.Header.Has("Via")
	return direct && p.cfg.PurgeAllow.Contains(req.Peer) ||
		isToken(strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer ")) || isToken(req.Header.Get("X-Purge-Token"))
}
