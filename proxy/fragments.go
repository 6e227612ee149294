package proxy

import (
	"errors"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
)

// Include implements respond.Fragments. It is Serve for a fragment, which is routed,
// resolved and counted as any request, and goes to its page in place of a client.
func (h handler) Include(caller engine.Caller, page *message.Request, base, src string, use func(*engine.Plan, *engine.Result) int64) error {
	req, err := route.FragmentRequest(page, base, src)
	if err != nil {
		return err
	}
	p, x := h.p, h.p.exchanges.Get().(*exchange)
	defer p.recycle(x)
	p.rules.Load().Route(&x.route, req, p.now())
	if refusal := x.route.Refusal; refusal.Status != 0 {
		return errors.New(refusal.Cause)
	}
	plan := &x.route.Plan
	if caller == nil {
		var stored bool
		if x.result, stored = p.engine.ResolveStored(plan); !stored {
			return respond.ErrNotStored
		}
	}

	x.record.Begin(req)
	defer x.record.End()
	if plan.Origin = x.record.Trace(plan.Origin); caller != nil {
		x.result = p.engine.Resolve(caller, plan)
	}
	x.record.Count(&x.result)
	x.record.Delivered(respond.Delivery{Status: x.result.Status(), Bytes: use(plan, &x.result)})
	return nil
}

// Failed implements respond.Fragments.
func (h handler) Failed(page *message.Request, src string, cause error) {
	h.p.noisy.Warn().Err(cause).Str("path", message.PathOf(page.Target)).Str("fragment", message.PathOf(src)).Msg("an ESI include failed")
}
