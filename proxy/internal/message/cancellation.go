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
	stopParent      func() bool // stops the parent from ending this context
	stop            func() bool // unregister, bound once

	mu         sync.Mutex // guards stopParent and the fields below
	onEnd      func()
	registered bool // onEnd has been set, and its stop has not been called
}

// NewCancellation returns a context that ends with End, or with its parent.
func NewCancellation(parent context.Context) *Cancellation {
	c := &Cancellation{}
	c.Context, c.cancel = context.WithCancel(context.WithoutCancel(parent))
	c.stop = c.unregister
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopParent = context.AfterFunc(parent, c.End)
	return c
}

// OnEnd works like context.AfterFunc, but seldom allocates if the context is a Cancellation.
// The function must not block, and stop must be called only once.
func OnEnd(ctx context.Context, f func()) (stop func() bool) {
	c, ok := ctx.(*Cancellation)
	if !ok {
		return context.AfterFunc(ctx, f)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.registered || c.Err() != nil {
		return context.AfterFunc(c.Context, f)
	}
	c.onEnd, c.registered = f, true
	return c.stop
}

func (c *Cancellation) unregister() (stopped bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stopped = c.onEnd != nil
	c.onEnd, c.registered = nil, false
	return stopped
}

// End ends the context.
func (c *Cancellation) End() {
	c.cancel()
	c.mu.Lock()
	c.stopParent()
	onEnd := c.onEnd
	c.onEnd = nil
	c.mu.Unlock()
	if onEnd != nil {
		onEnd()
	}
}
