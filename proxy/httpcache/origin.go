package httpcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// origin is what the engine.Origin of a Handler and of a Transport have in common. Each request
// has its own, since a fetch may outlast the request that it is made from.
type origin struct {
	cache *Cache
	// These are copies, because the caller may reuse its request once it has its answer.
	template  http.Request
	url       url.URL
	valueless []string

	answered atomic.Bool // the caller has stopped waiting for a header
}

func (o *origin) init(x *exchange, r *http.Request) {
	o.cache, o.template, o.url, o.valueless = x.cache, *r, *r.URL, x.valueless
	o.template.Header, o.template.Cancel = nil, nil //nolint:staticcheck // http.Client still sets Cancel for its timeout
}

// fetch is one request to what a Handler or a Transport wraps.
type fetch struct {
	request *http.Request
	cancel  context.CancelCauseFunc

	mu       sync.Mutex
	unfollow func() bool // stops the context that the fetch follows from cancelling it
	timer    *time.Timer // nil once the header has come
}

// start makes the request that the engine asks for: the caller's, with the engine's method and
// fields. Its context has the caller's values, and ends with the engine's.
func (o *origin) start(ctx context.Context, req *message.Request) *fetch {
	own, cancel := context.WithCancelCause(context.WithoutCancel(o.template.Context()))
	f := &fetch{request: o.template.WithContext(own), cancel: cancel}
	f.follow(ctx)
	f.request.Method, f.request.URL = strings.Clone(req.Method), new(o.url)
	f.request.Header = make(http.Header, len(req.Header))
	for _, name := range o.valueless {
		f.request.Header[name] = nil
	}
	addFields(f.request.Header, message.Head{}, req.Header, nil)

	// A caller decides how long it waits. Once it has gone, a fetch that hangs must not hold up
	// every later request for its key.
	f.mu.Lock()
	defer f.mu.Unlock()
	f.timer = time.AfterFunc(o.cache.timeout, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		switch {
		case f.timer == nil:
		case o.answered.Load():
			cancel(errTimeout)
		default:
			f.timer.Reset(o.cache.timeout)
		}
	})
	return f
}

// errTimeout sends those who wait for the response to try again, each for as long as it cares to.
var errTimeout = fmt.Errorf("httpcache: %w: %w: %w", message.ErrLeaderOnly, message.ErrTimeout, context.DeadlineExceeded)

// stopTimer says that the wait for the header is over.
func (f *fetch) stopTimer() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.timer.Stop()
	f.timer = nil
}

// follow has the fetch end with ctx, and no longer with the context that it has followed so far.
func (f *fetch) follow(ctx context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unfollow != nil {
		f.unfollow()
	}
	if f.request.Context().Err() == nil {
		f.unfollow = context.AfterFunc(ctx, func() { f.cancel(context.Cause(ctx)) })
	}
}

func (f *fetch) end() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unfollow()
	f.cancel(nil)
}

// panicError carries a panic from a fetch to the request that it was made from, and to no other.
type panicError struct {
	value any
}

func (e *panicError) Error() string { return fmt.Sprint("panic: ", e.value) }
func (*panicError) Unwrap() error   { return message.ErrLeaderOnly }

// recovered is called from a deferred function with what recover has returned. It logs the stack,
// which is lost when the panic is raised again on another goroutine.
func (o *origin) recovered(value any) *panicError {
	if value == nil { // The goroutine is exiting.
		value = http.ErrAbortHandler
	}
	if value != http.ErrAbortHandler { //nolint:errorlint // net/http compares it so too
		o.cache.errorLog.Error("httpcache: a fetch panicked", "panic", value, "path", o.url.Path, "stack", string(debug.Stack()))
	}
	return &panicError{value}
}

// raise panics if err comes from a panic.
func raise(err error) {
	if e, panicked := errors.AsType[*panicError](err); panicked {
		panic(e.value)
	}
}

// fetchedBody is the message.Body of a fetch. It ends well only if it has its stated length.
type fetchedBody struct {
	fetch   *fetch
	source  io.Reader
	left    int64 // or message.Unknown
	ready   bool  // it is all in memory
	trailer func() http.Header
	end     func()
}

// errCutOff keeps a caller from taking the cache's cancelling of a fetch for its own.
var errCutOff = fmt.Errorf("httpcache: the body has paused for too long, or the cache has been closed: %w", io.ErrUnexpectedEOF)

func (b *fetchedBody) Read(p []byte) (int, error) {
	n, err := b.readStated(p)
	if errors.Is(err, context.Canceled) {
		err = errCutOff
	}
	return n, err
}

func (b *fetchedBody) readStated(p []byte) (n int, err error) {
	if b.left == message.Unknown {
		return b.source.Read(p)
	}
	if b.left > 0 {
		n, err = b.source.Read(p[:min(int64(len(p)), b.left)])
		b.left -= int64(n)
	}
	switch {
	case b.left > 0 && errors.Is(err, io.EOF):
		return n, io.ErrUnexpectedEOF
	case b.left == 0 && err == nil: // The end comes with the last bytes, so these are stored before a client has them.
		return n, b.expectEnd()
	}
	return n, err
}

func (b *fetchedBody) expectEnd() error {
	var more [1]byte
	if _, err := io.ReadFull(b.source, more[:]); err != nil {
		return err
	}
	return errors.New("httpcache: a body is longer than its Content-Length")
}

// Rebind implements engine.Rebinder.
func (b *fetchedBody) Rebind(ctx context.Context) { b.fetch.follow(ctx) }

func (b *fetchedBody) Ready() bool             { return b.ready }
func (b *fetchedBody) Trailer() message.Header { return responseFields(b.trailer()) }

func (b *fetchedBody) Close() error {
	b.end()
	return nil
}
