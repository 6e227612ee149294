package filter

import (
	"crypto/subtle"
	"encoding/json"
	"net/http"
	"net/netip"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// PluginPurge answers the PURGE and BAN requests of plugins that were written for Varnish.
// Without it they go to the upstream like any method.
type PluginPurge struct {
	Allows func(peer netip.Addr) bool // reports whether a peer needs no token
	Token  string                     // empty for none
}

// Apply implements Filter. A fragment is a GET, so the exchange has a caller.
func (f PluginPurge) Apply(x *Exchange) (engine.Result, bool) {
	if !purge.IsPluginMethod(x.Request.Method) {
		return engine.Result{}, false
	}
	req := x.Request.Clone() // The purge log keeps its text.
	asked := cache.PluginPurge{Method: req.Method, Host: req.Host, Target: req.Target, Header: req.Header.Joined, Peer: req.Peer}
	for _, field := range req.Header {
		asked.Fields = append(asked.Fields, field.Name)
	}
	allowed := !x.Relayed && asked.ComesDirectly() && f.Allows(req.Peer)
	if !allowed && !f.hasToken(req.Header) {
		const cause = "purging takes a direct connection from an allowed address, or the purge token"
		return engine.Refusal(http.StatusForbidden, vocab.PurgeRequest, cause, x.Arrived), true
	}
	result, err := x.Cache.PurgeForPlugin(x.Caller.WillWait(), asked)
	if err != nil {
		return engine.Refusal(http.StatusBadRequest, vocab.PurgeRequest, err.Error(), x.Arrived), true
	}
	answer, _ := json.Marshal(result) //nolint:errchkjson // plain fields
	res := message.Text(result.Status(), string(answer))
	res.Header = res.Header.With("Content-Type", "application/json")
	return engine.Local(res, vocab.PurgeRequest, x.Arrived), true
}

func (f PluginPurge) hasToken(h message.Header) bool {
	isToken := func(given string) bool {
		return f.Token != "" && subtle.ConstantTimeCompare([]byte(given), []byte(f.Token)) == 1
	}
	return isToken(strings.TrimPrefix(h.Get("Authorization"), "Bearer ")) || isToken(h.Get("X-Purge-Token"))
}
