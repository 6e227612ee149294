package httpcache_test

import (
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/larder-cache/larder/proxy/httpcache"
)

var errInner = errors.New("the inner transport has failed")

func TestInnerErrorsComeBackAsTheyAre(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	g := make(gate)
	var down atomic.Bool
	down.Store(true)
	r.mock(func(req *http.Request) (*http.Response, error) {
		g.pass(req)
		if down.Load() {
			return nil, errInner
		}
		return freshResponse(strings.NewReader("up")), nil
	})
	leader, waiter := r.queue(t.Context(), "/"), r.queue(t.Context(), "/")
	close(g)
	for _, got := range []reply{<-leader, <-waiter, r.get("/"), r.send("HEAD", "/"), r.send("POST", "/"), r.get("/", "Cache-Control: no-store")} {
		if e, ok := errors.AsType[*url.Error](got.err); !ok || e.Err != errInner { //nolint:errorlint // It must not be wrapped.
			t.Errorf("got %s", got)
		}
	}
	down.Store(false)
	r.wants(r.get("/"), "200 MISS up")
	down.Store(true)
	r.clock.Add(61)
	r.wants(r.get("/"), "200 STALE up")
}

func TestErrorOfASliceIsNotRemembered(t *testing.T) {
	content := noise(1 << 20)
	r := newRig(t, httpcache.Options{Size: 4 << 20})
	server := r.listen(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		w.Header()["Date"] = nil
		serveFile(w, req, strings.NewReader(content))
	}))
	r.url = server.URL
	r.mock(func(req *http.Request) (*http.Response, error) {
		if req.Header.Get("Fail") != "" {
			return nil, errInner
		}
		return server.Client().Transport.RoundTrip(req)
	})
	r.wants(r.get("/", "Range: bytes=0-1"), "206 MISS "+content[:2])
	r.failsWith(r.get("/", "Range: bytes=-2", "Fail: 1"), errInner)
	r.equal("the range", r.get("/", "Range: bytes=-2").body, content[len(content)-2:])
}

func TestErrorWithinABodyComesBackAndNothingIsStored(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	r.mock(func(*http.Request) (*http.Response, error) {
		return freshResponse(io.MultiReader(strings.NewReader("first"), iotest.ErrReader(errInner))), nil
	})
	r.failsWith(r.get("/"), errInner)
	r.failsWith(r.get("/"), errInner)
	r.equal("calls", r.calls.Load(), 2)
}

func TestInnerPanicCostsOneRequest(t *testing.T) {
	for _, inBody := range []bool{false, true} {
		r := newRig(t, httpcache.Options{})
		g := make(gate)
		r.mock(func(req *http.Request) (*http.Response, error) {
			g.pass(req)
			switch {
			case r.calls.Load() > 1:
				return freshResponse(strings.NewReader("first second")), nil
			case inBody:
				return freshResponse(io.MultiReader(strings.NewReader("first"), readFunc(func([]byte) (int, error) { panic("boom") }))), nil
			}
			panic("boom")
		})
		recovered := make(chan any)
		go func() {
			defer func() { recovered <- recover() }()
			r.get("/")
		}()
		r.awaitWaiting(1)
		waiter := r.queue(t.Context(), "/")
		close(g)
		r.equal("the leader's panic", <-recovered, "boom")
		r.equal("the waiter's body", (<-waiter).body, "first second")
		r.equal("the log has the stack", strings.Contains(r.log.String(), "transport_test.go"), true)
	}
}

func TestGzipOfTheInnerTransport(t *testing.T) {
	inForms(t, transportForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), aMinute, "Content-Encoding: gzip", "Vary: Accept-Encoding")
			z := gzip.NewWriter(w)
			write(z, "plain")
			_ = z.Close()
		})
		r.equal("Uncompressed", r.wants(r.get("/"), "200 MISS plain").Uncompressed, true)
		for _, want := range []string{"MISS", "HIT"} {
			coded := r.get("/", "Accept-Encoding: gzip")
			r.equal("one who asks for gzip", []string{coded.Header.Get("X-Cache"), coded.Header.Get("Content-Encoding"), coded.body[:2]}, []string{want, "gzip", "\x1f\x8b"})
		}
		r.equal("the coding", r.wants(r.get("/"), "200 HIT plain").Header["Content-Encoding"], "[]")
	})
}

func TestRedirects(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), aMinute)
			if req.URL.Path == "/old" {
				http.Redirect(w, req, "/new", http.StatusMovedPermanently)
			}
		})
		r.wants(r.get("/old"), "200 MISS")
		last := r.wants(r.get("/old"), "200 HIT").Request
		r.equal("the way", []any{last.Response.Status, last.Response.Header["X-Cache"], last.URL.Path}, "[301 Moved Permanently [HIT] /new]")
		r.equal("calls", r.calls.Load(), 2)
	})
}

func TestMissDescribesAndReusesItsConnection(t *testing.T) {
	inForms(t, transportForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if req.URL.Path != "/unstored" {
				setFields(w.Header(), aMinute)
			}
			write(w, "content")
			if req.URL.Path == "/chunked" {
				flush(w, "")
			}
		})
		var dials atomic.Int64
		ctx := httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{ConnectStart: func(_, _ string) { dials.Add(1) }})
		for _, path := range []string{"/sized", "/chunked", "/unstored", "/unstored", "/last"} {
			got := <-r.start(ctx, path)
			r.equal(path, []any{got.body, got.ProtoMajor == 2, got.TLS != nil}, []any{"content", r.http2, r.http2})
		}
		r.equal("dials", dials.Load(), 1)
		r.client.CloseIdleConnections()
		<-r.start(ctx, "/after")
		if !r.http2 { // A connection of HTTP/2 counts as idle a little later.
			r.equal("dials after CloseIdleConnections", dials.Load(), 2)
		}
	})
}

func TestNilTransportIsTheDefault(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	r.url = r.listen(r.numbered("Cache-Control: max-age=999999999")).URL
	r.client = &http.Client{Transport: r.cache.Transport(nil)}
	r.wants(r.get("/"), "200 MISS 0")
	r.wants(r.get("/"), "200 HIT 0")
}

func TestResponsesMadeByHand(t *testing.T) {
	text := func(s string) io.ReadCloser { return io.NopCloser(strings.NewReader(s)) }
	for name, c := range map[string]struct {
		res  *http.Response
		want string // the status line and the body, or nothing for an error
	}{
		"nothing but a status": {&http.Response{StatusCode: 200}, "200 OK: "},
		"no length":            {&http.Response{StatusCode: 200, Body: text("abc")}, "200 OK: abc"},
		"a length as a field":  {&http.Response{StatusCode: 200, Header: http.Header{"Content-Length": {"3"}}, Body: text("abc")}, "200 OK: abc"},
		"a phrase alone":       {&http.Response{StatusCode: 410, Status: "Long Gone"}, "410 Long Gone: "},
		"a code alone":         {&http.Response{StatusCode: 410, Status: "410"}, "410 Gone: "},
		"odd fields":           {&http.Response{StatusCode: 200, Header: http.Header{"": {"a"}, "B c": {"d"}, "E": {"f\r\nG: h"}, "I": nil}}, "200 OK: "},
		"too short":            {&http.Response{StatusCode: 200, ContentLength: 4, Body: text("abc")}, ""},
		"too long":             {&http.Response{StatusCode: 200, ContentLength: 2, Body: text("abc")}, ""},
		"no status":            {&http.Response{}, ""},
		"no response":          {nil, ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{DefaultTTL: 1e10})
			r.mock(func(*http.Request) (*http.Response, error) { return c.res, nil })
			if c.want == "" {
				r.breaks(r.get("/"))
				r.equal("stored", r.explain("/").Cached, false)
				return
			}
			for _, xCache := range []string{"MISS", "HIT"} {
				got := r.get("/")
				r.must(got.err)
				r.equal("the response", []any{got.Status + ": " + got.body, got.Header.Get("X-Cache"), got.Header["G"]}, []any{c.want, xCache, "[]"})
			}
		})
	}
}

func TestWriteWithoutAResponseIsAnError(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	r.mock(func(*http.Request) (*http.Response, error) { return nil, nil }) //nolint:nilnil // That is the mistake.
	r.breaks(r.send("POST", "/"))
}

func TestInvalidRequestIsLeftToTheInnerTransport(t *testing.T) {
	r := &rig{T: t, form: transportHTTP1}
	r.serve(httpcache.Options{}, r.numbered(aMinute))
	r.wants(r.get("/"), "200 MISS 1")
	r.breaks(r.get("/", "Bad Name: a"))
	r.breaks(r.get("/", "Name: a\nb"))
	r.breaks(readReply(r.client.Transport.RoundTrip(&http.Request{})))
}
