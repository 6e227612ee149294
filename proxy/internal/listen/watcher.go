package listen

import (
	"context"
	"errors"
	"os"
	"time"
)

// watchAfter is how long a request may take before it is worth a goroutine and
// a read to learn whether its client is still there.
const watchAfter = 50 * time.Millisecond

// never is the absence of a deadline.
var never time.Time

// watcher notices a client that leaves while its request waits or streams.
type watcher struct {
	ctx    context.Context //nolint:containedctx // it lives as long as the connection
	cancel context.CancelFunc
	timer  *time.Timer
	armed  bool

	quit, done chan struct{} // one token each per watch that has begun
}

// Context implements Client.
func (c *conn) Context() context.Context {
	w := &c.watcher
	switch {
	case w.timer == nil:
		w.ctx, w.cancel = context.WithCancel(context.Background())
		w.quit, w.done = make(chan struct{}, 1), make(chan struct{}, 1)
		w.timer = time.AfterFunc(watchAfter, c.watch)
	case !w.armed:
		w.timer.Reset(watchAfter)
	}
	w.armed = true
	return w.ctx
}

func (c *conn) watch() {
	w := &c.watcher
	defer func() { w.done <- struct{}{} }()
	if c.body != nil { // the connection is the body's until that ends
		select {
		case <-c.body.end:
		case <-w.quit:
			return
		}
	}
	// Bytes that arrive are the next request, and stay in the buffer for it.
	if _, err := c.in.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		w.cancel()
	}
	<-w.quit
}

// stop takes the connection back.
func (w *watcher) stop(c *conn) {
	if !w.armed {
		return
	}
	if w.armed = false; w.timer.Stop() {
		return
	}
	_ = c.raw.SetReadDeadline(longAgo)
	w.quit <- struct{}{}
	<-w.done
	_ = c.raw.SetReadDeadline(never)
}

func (w *watcher) release() {
	if w.cancel != nil {
		w.cancel()
	}
}
