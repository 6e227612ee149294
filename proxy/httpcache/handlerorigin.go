package httpcache

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// handlerOrigin is the engine.Origin of one request to a Handler.
type handlerOrigin struct {
	origin
	next        http.Handler
	contentType []string // as middleware outside the cache has set it

	mu       sync.Mutex
	client   http.ResponseWriter // nil once its request has ended
	hijacked chan error          // gets the end of the handler that has taken the client's connection
}

// passKey marks the context of a caller, which the engine gives to a pass.
type passKey struct{}

// Do implements engine.Origin. It runs the handler until that has committed to a header.
func (o *handlerOrigin) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	f := o.start(ctx, req)
	defer f.stopTimer()
	f.request.Body = http.NoBody
	w := newFetchWriter(o, f)
	if ctx.Value(passKey{}) == nil { // A pass ends with its caller, and not with the cache.
		w.release = o.cache.cache.Hold()
	}
	go func() {
		defer w.release()
		returned := false
		defer func() {
			if returned {
				w.finish(nil)
			} else {
				w.finish(o.recovered(recover()))
			}
		}()
		o.next.ServeHTTP(w, f.request)
		returned = true
	}()
	for {
		select {
		case step := <-w.steps:
			if step.err != nil || step.res.Status >= http.StatusOK {
				return step.res, step.err
			}
			if inform != nil {
				inform(step.res)
			}
		case <-f.request.Context().Done():
			return nil, context.Cause(f.request.Context())
		}
	}
}

// withClient calls use with the client's writer, unless its request has ended or its connection
// has been taken.
func (o *handlerOrigin) withClient(use func(http.ResponseWriter) error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.client == nil || o.hijacked != nil {
		return errNoClient
	}
	return use(o.client)
}

var errNoClient = fmt.Errorf("httpcache: this response is not going to its request's connection: %w", http.ErrNotSupported)

// sendInterim sends a 1xx response, and leaves the client's header as it was.
func (o *handlerOrigin) sendInterim(res *message.Response) {
	_ = o.withClient(func(w http.ResponseWriter) error {
		header := w.Header()
		before := maps.Clone(header)
		addFields(header, message.Head{}, res.Header, nil)
		w.WriteHeader(res.Status)
		clear(header)
		maps.Copy(header, before)
		return nil
	})
}

// stopWaiting says that the request has its answer, so the handler can no longer take its
// connection. If it has done so, stopWaiting returns the channel that gets the handler's end.
func (o *handlerOrigin) stopWaiting() (ended <-chan error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.answered.Store(true)
	return o.hijacked
}

func (o *handlerOrigin) leave() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.client = nil
}
