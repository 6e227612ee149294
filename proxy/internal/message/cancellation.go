package message

import (
	"context"
	"sync"
)

// Cancellation is a context that serves one request after another until it ends, and
// has a cheaper way than context.AfterFunc to abort the current one.
type Cancellation struct {
	context.Context //nolint:containedctx // it is the context
	cancel          context.CancelFunc
	unfollow        func() bool // the parent
	untake          func() bool // giveBack, bound once

	mu    sync.Mutex
	onEnd func()
	taken bool // onEnd has been set, and not yet given back
}

// NewCancellation returns a context that ends with End, or with its parent.
func NewCancellation(parent context.Context) *Cancellation {
	c := &Cancellation{}
	c.Context, c.cancel = context.WithCancel(context.WithoutCancel(parent))
	c.untake = c.giveBack
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unfollow = context.AfterFunc(parent, c.End)
	return c
}

// OnEnd is context.AfterFunc, for a function that does not block and a stop that is
// called once. On a Cancellation it seldom allocates.
func OnEnd(ctx context.Context, f func()) (stop func() bool) {
	c, ok := ctx.(*Cancellation)
	if !ok {
		return context.AfterFunc(ctx, f)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.taken || c.Err() != nil {
		return context.AfterFunc(c.Context, f)
	}
	c.onEnd, c.taken = f, true
	return c.untake
}

func (c *Cancellation) giveBack() (stopped bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stopped = c.onEnd != nil
	c.onEnd, c.taken = nil, false
	return stopped
}

// End ends the context.
func (c *Cancellation) End() {
	c.cancel()
	c.mu.Lock()
	c.unfollow()
	onEnd := c.onEnd
	c.onEnd = nil
	c.mu.Unlock()
	if onEnd != nil {
		onEnd()
	}
}
