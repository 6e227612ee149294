package httpcache

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
)

// exchange is one request's way through the cache. Exchanges are pooled. It implements engine.Caller.
type exchange struct {
	*cache.Answer
	cache   *Cache
	request message.Request
	// valueless are the names in the request's header that have no value.
	valueless []string

	parent context.Context //nolint:containedctx // the caller's
	ctx    context.Context //nolint:containedctx // made from parent when it is first needed
	cancel context.CancelFunc
	inform *handlerOrigin // it passes 1xx responses on; nil for a Transport
	sent   respond.Delivery
}

// scopeFacet returns the line of a key that separates one Handler or Transport from the others.
func scopeFacet(kind, name string) []byte { return keying.AppendFacet(nil, kind, name) }

// begin starts on a request, whose URL is given in parts. It returns nil if the cache must have no
// part in it, because it is closed or the request is not valid HTTP.
func (c *Cache) begin(r *http.Request, scope []byte, scheme, host, target string) *exchange {
	if c.closed.Load() || !isURLText(host) || strings.Contains(host, "/") || !isURLText(target) || !strings.HasPrefix(target, "/") {
		return nil
	}
	var partition string
	if c.partition != nil {
		partition = c.partition(r)
	}
	x := c.exchanges.Get().(*exchange)
	header, valueless, valid := appendRequestFields(x.request.Header, r.Header)
	x.request = message.Request{Method: cmp.Or(r.Method, http.MethodGet), Scheme: scheme, Host: host, Target: target, Header: header}
	if !valid {
		x.recycle()
		return nil
	}
	if header.Lists("Connection", "upgrade") {
		x.request.Upgrade = header.Get("Upgrade")
	}
	x.parent, x.valueless = r.Context(), valueless
	x.Begin(&x.request)
	x.Facets = append(x.Facets, scope...)
	if c.partition != nil {
		x.Facets = keying.AppendSecret(x.Facets, "partition", partition)
	}
	return x
}

// unreadBody stands for a request's body, which the cache passes on without reading it.
var unreadBody = message.Bytes(nil, nil)

// plan keys the request. If it then has Bypass, the caller sends it by itself and calls relay.
func (x *exchange) plan(policy *cache.Policy, hasBody bool, origin engine.Origin) {
	if hasBody {
		x.request.Body = unreadBody
	}
	// A proxy behind the cache would drop such a field, and the response would not suit its key.
	for name := range x.request.Header.List("Connection") {
		if !(message.Field{Name: name}).IsAny("close", "keep-alive", "TE") {
			policy = x.cache.bypass
		}
	}
	x.Apply(policy, origin)
}

// relay tells the cache how a request with Bypass has ended, so that a write purges what it has
// changed. It adds to the response's header how the cache acted.
func (x *exchange) relay(status int, header http.Header) *message.Response {
	res := &message.Response{Status: status, Header: responseFields(header), Length: message.Unknown}
	x.Relay(x, res, nil)
	x.sent.Status = status
	addFields(header, message.Head{}, nil, x.Reply(x, "").Extra)
	return res
}

// relayFailure is relay for a request that got no response, but may have had its effect.
func (x *exchange) relayFailure(err error) {
	x.Relay(x, nil, fmt.Errorf("%w: %w", message.ErrUnanswered, err))
}

// WillWait implements engine.Caller.
func (x *exchange) WillWait() context.Context {
	if x.ctx == nil {
		x.ctx, x.cancel = context.WithCancel(context.WithValue(x.parent, passKey{}, true))
	}
	return x.ctx
}

// Inform implements engine.Caller.
func (x *exchange) Inform(res *message.Response) {
	if x.inform != nil {
		x.inform.sendInterim(res)
	}
}

// end counts the request, and lets go of all that it holds.
func (x *exchange) end() {
	x.Finish(x.sent)
	x.Close()
	if x.cancel != nil {
		x.cancel()
	}
	x.recycle()
}

func (x *exchange) recycle() {
	clear(x.request.Header)
	*x = exchange{Answer: x.Answer, cache: x.cache, request: message.Request{Header: x.request.Header[:0]}}
	x.cache.exchanges.Put(x)
}

// isURLText reports whether text has no space and no control character, which could imitate a
// facet of a key.
func isURLText(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] == 0x7f {
			return false
		}
	}
	return true
}
