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

// allow lists the standard methods that Larder serves. It forwards any other but
// CONNECT too, and only the application knows which of them a resource takes.
var allow = message.Field{Name: "Allow", Value: "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE"}

// answerLocally answers the requests that the engine never sees: one that routing
// has refused, a plugin's purge, a certificate authority's challenge, plain HTTP that
// is to be redirected, and one that may not be forwarded again.
func (p *Proxy) answerLocally(client listen.Client, r *route.Route) (result engine.Result, answered bool) {
	req := r.Request
	if r.Refusal.Status != 0 {
		return engine.Refusal(r.Refusal.Status, vocab.BadRequest, r.Refusal.Cause, r.Arrived), true
	}
	// Unless purging is switched on here, PURGE goes to the upstream like any method.
	if r.Bypass != vocab.None && IsPluginMethod(req.Method) && (len(p.cfg.PurgeAllow) > 0 || p.cfg.PurgeToken != "") {
		return p.answerPlugin(client.WillWait(), r), true
	}
	plain := p.secure != nil && req.Scheme != "https"
	if plain && p.acme != nil {
		client.WillWait() // for the disk
		if res := p.acme.Challenge(req); res != nil {
			return engine.Local(res, vocab.Challenge, r.Arrived), true
		}
	}
	if plain && p.cfg.TLSRedirect && req.Host != "" && req.Target != "*" && !route.ForwardedHTTPS(req.Header) {
		return engine.Local(p.redirectToHTTPS(req, r.Arrived), vocab.Redirect, r.Arrived), true
	}
	if hops, limited := route.MaxForwards(req); limited && hops == 0 {
		return engine.Local(answerAsFinalRecipient(req, r.Arrived), vocab.MaxForwards, r.Arrived), true
	}
	return result, false
}

// answerAsFinalRecipient answers OPTIONS or TRACE (RFC 9110 sections 9.3.7 and 9.3.8).
func answerAsFinalRecipient(req *message.Request, now time.Time) *message.Response {
	res := &message.Response{Status: http.StatusOK, Header: message.Header{message.DateField(now), allow}}
	if req.Method == http.MethodTrace {
		echo := reflection(req)
		res.Header = append(res.Header, message.Field{Name: "Content-Type", Value: "message/http"})
		res.Length, res.Body = int64(len(echo)), message.Bytes(echo, nil)
	}
	return res
}

// reflection returns a request's head with only the fields that are known to be
// harmless. Any other, and the query, may hold a credential, also one that a proxy
// in front has added and the client must not see.
func reflection(req *message.Request) []byte {
	shown := message.Header{{Name: "Host", Value: req.Host}}
	for _, f := range req.Header {
		if f.IsAny("Via", "Max-Forwards", "User-Agent", "Accept", "Accept-Encoding", "Accept-Language") {
			shown = append(shown, f)
		}
	}
	line := req.Method + " " + message.PathOf(req.Target) + " HTTP/" + req.Version + "\r\n"
	return append(shown.AppendTo([]byte(line)), "\r\n"...)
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
