package proxy

import (
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// exchange is one request on its way through. Exchanges are pooled with their
// scratch space, so that a hit allocates nothing.
type exchange struct {
	p     *Proxy
	tally *tally

	keyBuf, noteBuf, extra []byte
	asker                  store.Asker
	lastPeer               netip.Addr
	lastPeerText           string

	visit
}

// visit is the part of an exchange that starts afresh with each request.
type visit struct {
	client     listen.Client
	req        *message.Request
	start, now time.Time // now is renewed after each wait

	route
	key   string // borrows keyBuf, and req borrows the listener's buffers, until owned
	owned bool

	// What the last look-up found.
	stored *store.Response // this request's variant, fresh or not
	vary   string          // of the key's stored responses
	marker *store.Response

	report
}

// handler keeps the listener's entry points out of Proxy's exported methods.
type handler struct{ p *Proxy }

// Serve is the path of a request.
func (h handler) Serve(client listen.Client, req *message.Request) {
	x := h.p.begin(client, req)
	defer x.end()
	if h.p.tracing != nil {
		x.span = h.p.tracing.startRequest(req)
	}

	if !x.chooseRoute() || x.answerAtTheEdge() {
		return
	}
	if x.bypass != vocab.None {
		x.pass(x.bypass)
		return
	}
	x.fingerprint()
	x.stored, x.vary = x.p.store.Find(x.key, &x.asker)
	if !x.answerFromStore() {
		x.miss()
	}
}

// Refuse answers what the listener could not accept as a request.
func (h handler) Refuse(client listen.Client, status int, cause string) {
	x := h.p.begin(client, &message.Request{})
	defer x.end()
	reason := vocab.BadRequest
	if status == http.StatusServiceUnavailable {
		reason = vocab.Overloaded
	}
	x.refuse(status, reason, cause)
}

func (p *Proxy) begin(client listen.Client, req *message.Request) *exchange {
	x := p.exchanges.Get().(*exchange)
	x.client, x.req, x.start = client, req, p.now()
	x.now = x.start
	return x
}

func (x *exchange) end() {
	x.record()
	x.visit, x.asker.Header = visit{}, nil
	x.p.exchanges.Put(x)
}

// own makes the request and its key safe to keep. A rule that reshapes the
// request calls it first.
func (x *exchange) own() {
	if x.owned {
		return
	}
	x.owned = true
	x.req.Own()
	x.key, x.target, x.asker.Header = strings.Clone(x.key), x.req.Target, x.req.Header
}

// answerFromStore answers from memory if the look-up allows it: with a fresh
// response, a stale one that may stand in, or a remembered error.
func (x *exchange) answerFromStore() bool {
	if x.stored != nil && x.stored.Audience < x.audience {
		x.stored = nil
	}
	if r := x.stored; r != nil {
		switch age := r.Age(x.now); {
		case x.p.cfg.ClientRefresh && !r.BackingOff(x.now) && rfc9111.ParseRequestDirectives(x.req.Header).Refuse(r.Freshness, age):
		case r.Fresh(age):
			x.deliverStored(r, vocab.Hit, vocab.None)
			return true
		case r.UsableWhileRevalidating(age):
			if !r.BackingOff(x.now) {
				x.refreshInBackground()
			}
			x.deliverStored(r, vocab.Stale, vocab.WhileRevalidate)
			return true
		case r.BackingOff(x.now) && x.answerStale():
			return true
		}
	}
	var negative *store.Response
	if negative, x.marker = x.notes(); negative == nil {
		return false
	}
	if !x.answerStale() {
		x.deliverStored(negative, vocab.Negative, vocab.NegativeEntry)
	}
	return true
}

// answerStale answers in place of an error, if there is a copy that may.
func (x *exchange) answerStale() bool {
	r := x.stored
	if r == nil || !r.UsableOnError(r.Age(x.now)) {
		return false
	}
	x.deliverStored(r, vocab.Stale, vocab.IfError)
	return true
}

// maxRounds bounds how many fills a request waits for that turn out to suit
// other requests only.
const maxRounds = 4

// miss gets the response from the upstream, together with others if it can.
func (x *exchange) miss() {
	x.own()
	switch directives := rfc9111.ParseRequestDirectives(x.req.Header); {
	case x.refuseLoop():
		return
	case directives.OnlyIfCached:
		x.refuse(http.StatusGatewayTimeout, vocab.OnlyIfCached, "nothing fresh is stored for this request")
		return
	case directives.NoStore:
		x.pass(vocab.RequestNoStore)
		return
	case x.req.Header.Get("Accept") == "text/event-stream": // its header may not come until the first event
		x.pass(vocab.EventStream)
		return
	}
	queue := x.variantQueue(x.vary)
	for round := 1; ; round++ {
		x.forward = x.missKind()
		if x.marker != nil && x.stored == nil {
			x.passMarked(x.marker.Reason)
			return
		}
		if round == maxRounds || x.stored != nil && !x.stored.Shareable() {
			queue = alone
		}
		var answered bool
		if answered, queue = x.await(x.join(queue, nil), queue); answered {
			return
		}
		x.forward, x.upstreamStatus = "", 0
		x.stored, x.vary = x.p.store.Peek(x.key, &x.asker)
		if x.answerFromStore() {
			return
		}
	}
}

// missKind is the fwd parameter of Cache-Status (RFC 9211 section 2.2).
func (x *exchange) missKind() string {
	switch {
	case x.stored != nil && x.stored.Fresh(x.stored.Age(x.now)):
		return "request"
	case x.stored != nil:
		return "stale"
	case x.vary != "":
		return "vary-miss"
	}
	return "uri-miss"
}
