package httpcache

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Handler returns middleware that caches the responses of next, by what their headers say.
//
// On a miss next runs on another goroutine, with a copy of the request and an empty header, and
// may go on after that request has ended. So put the cache outside a router that reuses what it
// keeps in the context, and put what must run for every request, such as a sign-in, outside the
// cache. Any request but a GET or a HEAD goes to next untouched, and purges what it has changed.
//
// A panic in next is logged, and raised again in the request that next was serving. Requests that
// were sharing its response call next for themselves.
//
// No other Handler or Transport shares its entries. On a disk and in a fleet it is known by its
// place in the order in which the handlers were made; see [Cache.NamedHandler].
func (c *Cache) Handler(next http.Handler) http.Handler {
	return &handler{cache: c, next: next, scope: scopeFacet("handler", strconv.FormatInt(c.handlers.Add(1), 10))}
}

// NamedHandler is Handler with a name in place of its number. Handlers with one name share their
// entries. Use it with a disk or a fleet if the order in which they are made can change.
func (c *Cache) NamedHandler(name string, next http.Handler) http.Handler {
	return &handler{cache: c, next: next, scope: scopeFacet("handler", strconv.Quote(name))}
}

type handler struct {
	cache *Cache
	next  http.Handler
	scope []byte
}

// ServeHTTP implements http.Handler.
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := h.begin(r)
	if x == nil {
		h.next.ServeHTTP(w, r)
		return
	}
	defer x.end()
	o := &handlerOrigin{next: h.next, client: w, contentType: w.Header()["Content-Type"]}
	o.init(x, r)
	x.plan(h.cache.server, r.ContentLength != 0, o)
	if x.Bypass != vocab.None {
		pass(x, h.next, w, r)
		return
	}

	x.inform = o
	defer o.leave()
	x.Resolve(x)
	if ended := o.stopWaiting(); ended != nil { // The handler has taken the connection.
		raise(<-ended)
		return
	}
	raise(x.Result.Err)
	switch {
	case x.Result.Abandoned(): // The request's context has ended. An empty 200 would be a lie.
		http.Error(w, "the request was cancelled", http.StatusServiceUnavailable)
	case x.Result.Err != nil && h.cache.closed.Load():
		h.next.ServeHTTP(w, r)
	default:
		if err := send(x, w, r); err != nil {
			abort(w, r, x.Result.Outcome, err)
		}
	}
}

// abort ends a response whose body has broken off, so that the client does not take what it has
// for the whole. That takes a panic, which a request that has been cancelled is spared if possible.
func abort(w http.ResponseWriter, r *http.Request, outcome vocab.Outcome, err error) {
	raise(err)
	switch ctx := r.Context(); {
	case ctx.Err() == nil:
	case ctx.Value(http.ServerContextKey) == nil: // Nothing would recover, and the caller knows.
		return
	// This is how every stream of events ends. A deadline that has passed keeps the server from
	// completing the response, and middleware outside has no reason to keep one that passes.
	case outcome == vocab.Pass && http.NewResponseController(w).SetWriteDeadline(time.Unix(1, 0)) == nil:
		return
	}
	panic(http.ErrAbortHandler)
}

func (h *handler) begin(r *http.Request) *exchange {
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}
	// Purges name the URL that clients ask for. Middleware such as http.StripPrefix may have
	// changed the one that the handler goes by.
	target := r.RequestURI
	path, query, _ := strings.Cut(target, "?")
	changed := path != r.URL.EscapedPath() || query != r.URL.RawQuery
	if !strings.HasPrefix(target, "/") {
		target, changed = r.URL.RequestURI(), false
	}
	// A client or a director may have named a scheme, a user or a server in the URL as well.
	changed = changed || cmp.Or(r.URL.Scheme, scheme) != scheme || cmp.Or(r.URL.Host, r.Host) != r.Host || r.URL.User != nil
	x := h.cache.begin(r, h.scope, scheme, r.Host, target)
	if x != nil && changed {
		x.Facets = keying.AppendSecret(x.Facets, "url", r.URL.String())
	}
	return x
}

// send writes the reply. It returns the error of a body that has broken off.
func send(x *exchange, w http.ResponseWriter, r *http.Request) error {
	reply, header := x.Reply(x, ""), w.Header()
	_, encodes := header["Content-Encoding"] // Middleware outside the cache will change the length.
	x.sent.Status, _ = addReplyHeader(header, reply)
	if encodes {
		delete(header, "Content-Length")
	}
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil // A guess has been made already, if one was wanted.
	}
	w.WriteHeader(x.sent.Status)
	switch {
	case r.Method == http.MethodHead:
		return nil
	// HTTP/1 has finished with the bytes when Write returns. HTTP/2 may not have, if it fails.
	case reply.Response == nil && r.ProtoMajor == 1:
		for x.sent.Bytes < reply.Content.Len() {
			n, err := w.Write(reply.Content.At(x.sent.Bytes))
			x.sent.Bytes += int64(n)
			if err != nil {
				break
			}
		}
		return nil
	}
	if body := bodyOf(reply); body != nil {
		return stream(w, body, &x.sent)
	}
	return nil
}

// stream writes a body as it arrives, and flushes before each wait.
func stream(w http.ResponseWriter, body message.Body, sent *respond.Delivery) error {
	buffer, control := message.GetBuffer(), http.NewResponseController(w)
	for {
		if !body.Ready() {
			_ = control.Flush() // A writer that cannot flush still gets it all.
		}
		n, readErr := body.Read(buffer[:])
		written, writeErr := w.Write(buffer[:n])
		sent.Bytes += int64(written)
		if writeErr != nil {
			return nil //nolint:nilerr // The client has gone. The writer may still read the buffer, so that is not reused.
		}
		if readErr == nil {
			continue
		}
		buffer.Release()
		if !errors.Is(readErr, io.EOF) {
			return readErr
		}
		if trailer := body.Trailer(); len(trailer) > 0 {
			_ = control.Flush() // Otherwise a short body would get a length, and no trailer.
			for _, f := range trailer {
				w.Header().Add(http.TrailerPrefix+f.Name, strings.Clone(f.Value))
			}
		}
		return nil
	}
}
