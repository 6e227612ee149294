package engine

import (
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// lookUp answers with a fresh response, a stale one that may stand in, or a
// remembered error. A request comes back here after a fill that did not suit it.
func (t *transaction) lookUp() state {
	now := t.result.Time
	t.findStored()
	if o := t.stored; o != nil {
		switch age := o.Age(now); {
		case t.plan.clientRefuses(o, age) && !o.BackingOff(now):
		case o.Fresh(age):
			return t.answerStored(vocab.Hit, vocab.None)
		case o.UsableWhileRevalidating(age) && !t.plan.OwnConnection:
			if !o.BackingOff(now) {
				t.refreshInBackground()
			}
			return t.answerStored(vocab.Stale, vocab.WhileRevalidate)
		case o.BackingOff(now) && t.hasStandIn():
			return t.answerStored(vocab.Stale, vocab.IfError)
		}
	}
	switch negative := t.findNotes(); {
	case negative == nil:
		return miss
	case t.hasStandIn():
		negative.Release()
		return t.answerStored(vocab.Stale, vocab.IfError)
	default:
		return t.answer(negative, vocab.Negative, vocab.NegativeEntry)
	}
}

// findStored sets t.stored and t.vary. Only a request's first look-up counts
// toward the popularity of its key.
func (t *transaction) findStored() {
	found := t.engine.Store.Find(&store.Query{
		Key: t.plan.Key, Selector: &t.selector, Now: t.result.Time,
		Repeated: t.rounds > 0, Compresses: t.engine.Compresses, Caller: t.caller,
	})
	t.vary = found.Vary
	t.setStored(t.engine.usable(found.Object, t.plan))
	if t.stored == nil {
		_ = found.Stream.Close()
		return
	}
	t.stream, t.loaded = found.Stream, found.Loaded
}

// usable returns a stored response as the plan's policy judges it, if the plan's request may
// have it. It takes over the pin on o, which may be nil.
func (e *Engine) usable(o *store.Object, plan *Plan) *store.Object {
	return e.Store.UnderPolicy(forAudience(o, plan.Audience), plan.Policy)
}

// forAudience returns o if a request of that audience may have it. If not, it
// releases o and returns nil.
func forAudience(o *store.Object, audience rfc9111.Audience) *store.Object {
	if o != nil && o.Audience < audience {
		o.Release()
		return nil
	}
	return o
}

// hasStandIn reports whether the stored variant may be served in place of an error.
func (t *transaction) hasStandIn() bool {
	return t.stored != nil && t.stored.UsableOnError(t.stored.Age(t.result.Time))
}

// miss sends a request that has no part in collapsing on its way, and any other to
// a fill.
func (t *transaction) miss() state {
	header := t.plan.Request.Header
	switch directives := rfc9111.ParseRequestDirectives(header); {
	case t.plan.Looped: // it would wait for its own fill
		return t.refuseLoop()
	case directives.OnlyIfCached:
		return t.refuseUnstored()
	case t.plan.OwnConnection:
		return t.passFor(vocab.Authorization)
	case directives.NoStore:
		return t.passFor(vocab.RequestNoStore)
	case header.Get("Accept") == "text/event-stream": // its header may not come until the first event
		return t.passFor(vocab.EventStream)
	case t.marker != nil && t.stored == nil:
		return t.hitForMissBy(t.marker.Reason)
	}
	return join
}

func (t *transaction) refuseUnstored() state {
	return t.refuse(http.StatusGatewayTimeout, vocab.OnlyIfCached, "nothing fresh is stored for this request")
}

func (t *transaction) refuseLoop() state {
	return t.refuse(http.StatusLoopDetected, vocab.Loop, "the request came back to the same proxy")
}

// missKind is the fwd parameter of Cache-Status (RFC 9211 section 2.2).
func (t *transaction) missKind() string {
	switch {
	case t.stored != nil && t.stored.Fresh(t.stored.Age(t.result.Time)):
		return "request"
	case t.stored != nil:
		return "stale"
	case t.vary != "":
		return "vary-miss"
	}
	return "uri-miss"
}

// clientRefuses reports whether the request's own Cache-Control rules out an object
// of the given age.
func (p *Plan) clientRefuses(o *store.Object, age time.Duration) bool {
	return p.ClientRefresh && rfc9111.ParseRequestDirectives(p.Header).Refuse(o.Freshness, age)
}
