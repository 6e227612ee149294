package proxy

import (
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// answerLocally answers the requests that the engine never sees: one that routing
// has refused, a plugin's purge, a certificate authority's challenge, and plain
// HTTP that is to be redirected.
func (p *Proxy) answerLocally(client listen.Client, r *route.Route) (result engine.Result, answered bool) {
	req := r.Request
	if r.Refusal.Status != 0 {
		return engine.Refusal(r.Refusal.Status, vocab.BadRequest, r.Refusal.Cause, r.Arrived), true
	}
	// Unless purging is switched on here, PURGE goes to the upstream like any method.
	if r.Bypass != vocab.None && IsPluginMethod(req.Method) && (len(p.cfg.PurgeAllow) > 0 || p.cfg.PurgeToken != "") {
		return p.answerPlugin(client.Context(), r), true
	}
	if p.secure == nil || req.Scheme == "https" {
		return result, false
	}
	if p.acme != nil {
		if res := p.acme.Challenge(req); res != nil {
			return engine.Local(res, vocab.Challenge, r.Arrived), true
		}
	}
	if !p.cfg.TLSRedirect || req.Host == "" || req.Target == "*" || route.ForwardedHTTPS(req.Header) {
		return result, false
	}
	return engine.Local(p.redirectToHTTPS(req, r.Arrived), vocab.Redirect, r.Arrived), true
}

func (p *Proxy) redirectToHTTPS(req *message.Request, now time.Time) *message.Response {
	// A client that came by the default port is sent to the default port, whatever
	// that is mapped to here.
	host, port := message.SplitHost(req.Host)
	if secure := p.secure.Addr().(*net.TCPAddr).Port; port != "" && port != "80" && secure != 443 {
		host += ":" + strconv.Itoa(secure)
	}
	res := message.Text(http.StatusPermanentRedirect, "use HTTPS")
	res.Header = append(res.Header, message.DateField(now), message.Field{Name: "Location", Value: "https://" + host + req.Target})
	return res
}
