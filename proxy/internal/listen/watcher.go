package listen

import (
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// never is the absence of a deadline.
var never time.Time

// watcher notices a client that leaves while its request waits or streams, and
// has the context that then ends. Watching takes a goroutine and a read, so the
// reaper starts it only for a request that it finds waiting twice in a row.
//
// A client that closes only its sending side looks the same as one that has left. If
// it does so between an unsafe request and the response, it is taken to be waiting:
// it could not safely ask again.
type watcher struct {
	left *message.Cancellation // nil until a request has asked for it

	state      atomic.Int32
	quit, done chan struct{} // one token each per watch that has begun
	// heldOpen means that the client's side was still open when the response began.
	heldOpen atomic.Bool
}

// The states of a watcher.
const (
	unarmed  int32 = iota // no request is waiting
	armed                 // the handler has called WillWait
	noticed               // the reaper has seen the request waiting once
	watching              // a goroutine reads from the connection
)

// WillWait implements Client.
func (c *conn) WillWait() context.Context {
	w := &c.watcher
	if w.left == nil {
		w.left = message.NewCancellation(context.Background())
		w.quit, w.done = make(chan struct{}, 1), make(chan struct{}, 1)
	}
	if w.state.Load() == unarmed {
		w.heldOpen.Store(false)
		w.state.Store(armed)
	}
	return w.left
}

// end cancels the context that WillWait returned.
func (w *watcher) end() {
	if w.left != nil {
		w.left.End()
	}
}

// visit moves a waiting request on by one state, and starts the watch at the second
// visit. The reaper calls it on each of its rounds.
func (w *watcher) visit(c *conn) {
	if w.state.CompareAndSwap(armed, noticed) {
		return
	}
	if w.state.CompareAndSwap(noticed, watching) {
		go w.watch(c)
	}
}

func (w *watcher) watch(c *conn) {
	defer func() { w.done <- struct{}{} }()
	if body := c.body.Load(); body != nil { // only the body may read from the connection until it has ended
		select {
		case <-body.end:
		case <-w.quit:
			return
		}
	}
	// Bytes that arrive are the next request, and stay in the buffer for it.
	switch _, err := c.in.Peek(1); {
	case err == nil || errors.Is(err, os.ErrDeadlineExceeded):
	case errors.Is(err, io.EOF) && !c.req.Safe() && !w.heldOpen.Load():
		// A client that has left answers the response's first bytes with a reset.
		for tick := time.Tick(ReapInterval); !c.wasReset(); {
			select {
			case <-tick:
			case <-w.quit:
				return
			}
		}
		w.end()
	default:
		w.end()
	}
	<-w.quit
}

// beforeResponse settles, ahead of a streamed response to an unsafe request, what the
// end of the client's side will mean.
func (w *watcher) beforeResponse(c *conn) {
	switch {
	case c.req.Safe() || w.state.Load() == unarmed:
	case c.upload().Unfinished(): // the client may yet finish, and then half-close
	default:
		w.stop(c)
		w.heldOpen.Store(c.quiet())
		w.state.Store(armed)
	}
}

// quiet reports whether nothing has followed the request, not even the end.
func (c *conn) quiet() bool {
	if c.scheme == "https" { // TLS may hold an end that it has not yet reported
		_ = c.raw.SetReadDeadline(longAgo)
		_, err := c.in.Peek(1)
		_ = c.raw.SetReadDeadline(never)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
	}
	return c.raw.Quiet()
}

// wasReset reports whether the client has reset the connection. It finds out by writing
// no bytes, because reads go on reporting a clean end.
func (c *conn) wasReset() bool {
	_, err := c.raw.Conn.Write(nil)
	return err != nil
}

// stop ends any watch, so that the caller may read from the connection again.
func (w *watcher) stop(c *conn) {
	if w.state.Load() == unarmed || w.state.Swap(unarmed) != watching {
		return
	}
	_ = c.raw.SetReadDeadline(longAgo)
	w.quit <- struct{}{}
	<-w.done
	_ = c.raw.SetReadDeadline(never)
}
