package proxy

import (
	"crypto/tls"
	"net/http"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/upstream"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// router holds what requests are routed to.
type router struct {
	limit    *upstream.Limit
	upstream *upstream.Upstream
	policy   rfc9111.Policy
}

func newRouter(p *Proxy) *router {
	cfg := p.cfg
	limit := upstream.NewLimit(int(cfg.UpstreamMaxRequests), int(cfg.UpstreamQueue), cfg.UpstreamTimeout.Duration)
	return &router{
		limit: limit,
		upstream: upstream.New(p.life, upstream.Options{
			Addresses:      cfg.Upstream,
			TLS:            &tls.Config{RootCAs: cfg.UpstreamCA.Pool, ServerName: cfg.UpstreamServerName, MinVersion: tls.VersionTLS12},
			OwnHost:        cfg.UpstreamOwnHost,
			Timeout:        cfg.UpstreamTimeout.Duration,
			ConnectTimeout: cfg.UpstreamConnectTimeout.Duration,
			HealthPath:     cfg.UpstreamHealthPath,
			Limit:          limit,
			Log:            p.log,
		}),
		policy: rfc9111.Policy{
			DefaultTTL:      cfg.DefaultTTL.Duration,
			NegativeTTL:     cfg.NegativeTTL.Duration,
			WhileRevalidate: cfg.StaleWhileRevalidate.Duration,
			IfError:         cfg.StaleIfError.Duration,
			StripCookies:    cfg.SetCookie == "strip",
			StoreCookies:    cfg.SetCookie == "store",
		},
	}
}

// route is how one request is to be handled.
type route struct {
	upstream *upstream.Upstream
	policy   *rfc9111.Policy
	bypass   vocab.Reason // why the cache has no part in it, if so

	audience    rfc9111.Audience
	conditional bool // it has validators or a range
	steered     bool // it has fields that shape URLs
	relayed     bool // a forwarding field, trusted or not, says that the peer is not the client
	forged      bool // it had a Forwarded field from a peer that is not trusted
}

// chooseRoute leaves in the request only what the upstream may see, so that the
// key is made from the same, and decides how to handle it. It returns false if
// it has answered the request itself.
func (x *exchange) chooseRoute() bool {
	req := x.req
	x.upstream, x.policy = x.p.router.upstream, &x.p.router.policy
	req.Header = req.Header.EndToEnd(isForwarding)
	x.inspect()
	x.asker.Header = req.Header

	switch {
	case req.Upgrade != "":
		x.bypass = vocab.Upgrade
	case req.Method != http.MethodGet && req.Method != http.MethodHead:
		x.bypass = vocab.Method
	case req.Body != nil:
		x.bypass = vocab.RequestBody
	}
	return true
}

// inspect makes the one pass over the request's fields that a hit needs.
func (x *exchange) inspect() {
	kept := x.req.Header[:0]
	for _, f := range x.req.Header {
		switch {
		case isForwarding(f):
			x.relayed = x.relayed || !f.Is("X-Forwarded-Proto") // which plugins send too
			if !x.trusts(f) {
				x.forged = x.forged || f.Is("Forwarded")
				continue
			}
			x.steered = true
		case isOverride(f):
			x.steered = true
		case f.Is("Authorization"):
			x.audience = rfc9111.Authorized
		case f.Is("Cookie"):
			x.audience = max(x.audience, rfc9111.WithCookie)
		case rfc9111.IsCondition(f):
			x.conditional = true
		}
		kept = append(kept, f)
	}
	x.req.Header = kept
}

// fingerprint sets the request's key.
func (x *exchange) fingerprint() {
	x.keyBuf = keying.AppendKey(x.keyBuf[:0], x.req.Scheme, x.req.Host, x.req.Target)
	if x.steered {
		x.keyBuf = appendSteering(x.keyBuf, x.req)
	}
	x.key = message.Borrow(x.keyBuf)
}
