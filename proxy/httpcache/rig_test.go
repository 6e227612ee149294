package httpcache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

// form is a way to put the cache between a client and an application.
type form struct {
	name      string
	transport bool // the cache is a Transport, and not a Handler
	proxied   bool // it is the Transport of an httputil.ReverseProxy, or a Handler around one
	http2     bool
}

var (
	handlerHTTP1   = form{name: "Handler"}
	handlerHTTP2   = form{name: "Handler with HTTP2", http2: true}
	aroundProxy    = form{name: "Handler around ReverseProxy", proxied: true}
	transportHTTP1 = form{name: "Transport", transport: true}
	transportHTTP2 = form{name: "Transport with HTTP2", transport: true, http2: true}
	withinProxy    = form{name: "Transport of ReverseProxy", transport: true, proxied: true}

	handlerForms   = []form{handlerHTTP1, handlerHTTP2}
	transportForms = []form{transportHTTP1, transportHTTP2}
	bothForms      = []form{handlerHTTP1, transportHTTP1}
	allForms       = []form{handlerHTTP1, handlerHTTP2, aroundProxy, transportHTTP1, transportHTTP2, withinProxy}
)

// rig is a cache with its clock, and once it serves, an application and a client.
type rig struct {
	*testing.T
	form
	cache *httpcache.Cache
	clock atomic.Int64 // seconds since epoch
	log   logBuffer

	outer  func(http.Handler) http.Handler // middleware outside a Handler; may be nil
	client *http.Client
	url    string
	calls  atomic.Int64 // of the application
}

var epoch = time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)

func inForms(t *testing.T, forms []form, test func(*rig)) {
	t.Helper()
	for _, f := range forms {
		t.Run(f.name, func(t *testing.T) { test(&rig{T: t, form: f}) })
	}
}

// newRig returns a rig with an open cache, for a test that does its own wiring.
func newRig(t *testing.T, opts httpcache.Options) *rig {
	r := &rig{T: t, url: "http://app.test"}
	r.open(opts)
	return r
}

// open makes the cache. The test fails if its Close has to give up waiting, or leaves memory in use.
func (r *rig) open(opts httpcache.Options) {
	r.Helper()
	opts.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	c, err := httpcache.NewWithClock(opts, r.now)
	r.must(err)
	r.cache = c
	r.Cleanup(func() {
		r.must(c.Close())
		if strings.Contains(r.log.String(), "still running") {
			r.Error("Close gave up waiting for a fetch")
		}
		r.await("all memory to come back", func() bool { return c.OffHeap() == 0 })
	})
}

// serve opens the cache and puts it before app.
func (r *rig) serve(opts httpcache.Options, app http.HandlerFunc) {
	r.Helper()
	r.open(opts)
	var h http.Handler = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.calls.Add(1)
		w.Header().Set("Date", r.now().Format(http.TimeFormat))
		app(w, req)
	})
	if r.proxied {
		h = r.proxyTo(r.listen(h))
	}
	if !r.transport {
		h = r.cache.Handler(h)
	}
	if r.outer != nil {
		h = r.outer(h)
	}
	server := r.listen(h)
	r.url, r.client = server.URL, &http.Client{Transport: server.Client().Transport}
	if r.transport && !r.proxied {
		r.client.Transport = r.cache.Transport(r.client.Transport)
	}
}

func (r *rig) listen(h http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(h)
	server.Config.ErrorLog = log.New(&r.log, "", 0)
	server.EnableHTTP2 = r.http2
	if r.http2 {
		server.StartTLS()
	} else {
		server.Start()
	}
	r.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server
}

func (r *rig) proxyTo(backend *httptest.Server) http.Handler {
	target, err := url.Parse(backend.URL)
	r.must(err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.ErrorLog, proxy.FlushInterval = backend.Client().Transport, log.New(&r.log, "", 0), -1
	if r.transport {
		proxy.Transport = r.cache.Transport(proxy.Transport)
	}
	return proxy
}

// mock puts the cache, as a Transport, before a function.
func (r *rig) mock(next tripFunc) {
	r.client = &http.Client{Transport: r.cache.Transport(tripFunc(func(req *http.Request) (*http.Response, error) {
		r.calls.Add(1)
		return next(req)
	}))}
}

type tripFunc func(*http.Request) (*http.Response, error)

func (f tripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// freshResponse is what a mock returns for a response that may be stored for a minute.
func freshResponse(body io.Reader) *http.Response {
	closer, ok := body.(io.ReadCloser)
	if !ok {
		closer = io.NopCloser(body)
	}
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Cache-Control": {"max-age=60"}}, Body: closer}
}

func (r *rig) now() time.Time { return epoch.Add(time.Duration(r.clock.Load()) * time.Second) }

// request takes fields as "Name: value".
func (r *rig) request(ctx context.Context, method, path string, fields ...string) *http.Request {
	req, err := http.NewRequestWithContext(ctx, method, r.url+path, nil)
	if err != nil {
		panic(err)
	}
	setFields(req.Header, fields...)
	return req
}

func setFields(header http.Header, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		header.Add(name, value)
	}
}

// reply is a response that has been read, or the error that came instead or broke it off.
type reply struct {
	*http.Response
	body string
	err  error
}

// String is the status, X-Cache and the body, which is what most tests compare.
func (a reply) String() string {
	if a.err != nil {
		return "error: " + a.err.Error()
	}
	return strings.TrimSpace(fmt.Sprint(a.StatusCode, " ", a.Header.Get("X-Cache"), " ", a.body))
}

func readReply(res *http.Response, err error) reply {
	if err != nil {
		return reply{err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return reply{res, string(body), err}
}

func (r *rig) do(req *http.Request) reply { return readReply(r.client.Do(req)) }

func (r *rig) send(method, path string, fields ...string) reply {
	return r.do(r.request(r.Context(), method, path, fields...))
}

func (r *rig) get(path string, fields ...string) reply {
	return r.send(http.MethodGet, path, fields...)
}

// start sends a GET in the background.
func (r *rig) start(ctx context.Context, path string, fields ...string) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- r.do(r.request(ctx, http.MethodGet, path, fields...)) }()
	return done
}

// queue starts a GET, and returns once it waits for a fetch.
func (r *rig) queue(ctx context.Context, path string, fields ...string) <-chan reply {
	r.Helper()
	before := r.cache.Stats().Waiting
	done := r.start(ctx, path, fields...)
	r.awaitWaiting(before + 1)
	return done
}

// begin sends a GET, and returns the response once the start of its body has been read.
func (r *rig) begin(ctx context.Context, path, start string, fields ...string) *http.Response {
	r.Helper()
	res, err := r.client.Do(r.request(ctx, http.MethodGet, path, fields...))
	r.must(err)
	r.Cleanup(func() { _ = res.Body.Close() })
	r.reads(res.Body, start)
	return res
}

func (r *rig) reads(body io.Reader, want string) {
	r.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(body, got)
	r.must(err)
	r.equal("what was read", string(got), want)
}

func (r *rig) wants(got reply, want string) reply {
	r.Helper()
	if got.String() != want {
		r.Fatalf("got %.200q (%d bytes), want %.200q (%d bytes)", got, len(got.String()), want, len(want))
	}
	return got
}

// breaks fails the test unless a request has ended in an error.
func (r *rig) breaks(got reply) {
	r.Helper()
	if got.err == nil {
		r.Fatalf("got %.200q, want an error", got)
	}
}

func (r *rig) equal(what string, got, want any) {
	r.Helper()
	if g, w := fmt.Sprint(got), fmt.Sprint(want); g != w {
		r.Errorf("%s: got %.300q, want %.300q", what, g, w)
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) purge(p httpcache.Purge) int {
	r.Helper()
	purged, err := r.cache.Purge(r.Context(), p)
	r.must(err)
	return purged
}

func (r *rig) explain(path string) httpcache.Explanation {
	r.Helper()
	e, err := r.cache.Explain(path)
	r.must(err)
	return e
}

// await is a barrier on a state that can only be polled.
func (r *rig) await(what string, reached func() bool) {
	r.Helper()
	tick, deadline := time.NewTicker(200*time.Microsecond), time.After(10*time.Second)
	defer tick.Stop()
	for !reached() {
		select {
		case <-tick.C:
		case <-deadline:
			r.Fatalf("gave up waiting for %s; the log has:\n%.2000s", what, r.log.String())
		}
	}
}

func (r *rig) awaitWaiting(n int64) {
	r.Helper()
	r.await(fmt.Sprint(n, " waiting requests"), func() bool { return r.cache.Stats().Waiting == n })
}

func (r *rig) awaitCalls(n int64) {
	r.Helper()
	r.await(fmt.Sprint(n, " calls of the application"), func() bool { return r.calls.Load() == n })
}

// numbered is an application that answers with some fields and the number of the call.
func (r *rig) numbered(fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), fields...)
		write(w, r.calls.Load())
	}
}

const aMinute = "Cache-Control: max-age=60"

func write(w io.Writer, parts ...any) { _, _ = fmt.Fprint(w, parts...) }

func flush(w http.ResponseWriter, text string) {
	write(w, text)
	w.(http.Flusher).Flush()
}

// gate holds an application until the test closes it.
type gate chan struct{}

// pass waits for the gate, and returns false if the request ends first.
func (g gate) pass(req *http.Request) bool {
	select {
	case <-g:
		return true
	case <-req.Context().Done():
		return false
	}
}

// noise returns text in which no part repeats another.
func noise(size int) string {
	text := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(text)
	for i, b := range text {
		text[i] = 'a' + b%26
	}
	return string(text)
}

// serveFile answers with content that can be stored in slices.
func serveFile(w http.ResponseWriter, req *http.Request, content io.ReadSeeker) {
	setFields(w.Header(), aMinute, `ETag: "1"`, "Content-Type: text/plain")
	http.ServeContent(w, req, "", time.Time{}, content)
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
