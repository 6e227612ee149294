package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func (r *rig) failsWith(got reply, want error) {
	r.Helper()
	if !errors.Is(got.err, want) {
		r.Fatalf("got %.200q, want the error %q", got, want)
	}
}

func TestContextValuesReachTheOrigin(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.open(httpcache.Options{StaleWhileRevalidate: time.Minute})
		r.url = "http://app.test"
		do := r.direct(func(w http.ResponseWriter, req *http.Request) {
			if req.URL.Path == "/stored" {
				setFields(w.Header(), aMinute)
			}
			write(w, userOf(req))
		})
		as := func(user, method, path string) reply { return do(r.request(asUser(r.Context(), user), method, path)) }
		r.wants(as("leader", "GET", "/"), "200 PASS leader")
		r.wants(as("probe", "GET", "/"), "200 PASS probe")
		r.wants(as("writer", "POST", "/"), "200 PASS writer")
		r.wants(as("first", "GET", "/stored"), "200 MISS first")
		r.clock.Add(60)
		r.wants(as("refresher", "GET", "/stored"), "200 STALE first")
		r.await("the refresh", func() bool { return r.explain("/stored").Entries[0].State == "fresh" })
		r.wants(as("last", "GET", "/stored"), "200 HIT refresher")
	})
}

func TestRequestIsNeitherChangedNorAddedTo(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.open(httpcache.Options{})
		r.url = "http://app.test"
		seen := make(chan http.Header, 1)
		do := r.direct(func(w http.ResponseWriter, req *http.Request) {
			seen <- req.Header.Clone()
			req.Header["Accept"][0], req.URL.Path = "changed", "/changed"
			req.Header.Set("Added", "1")
			serveFile(w, req, strings.NewReader("content"))
		})
		// A name without a value tells net/http to add no such field.
		header := http.Header{"Accept": {"a", "b"}, "lower-case": {"c"}, "User-Agent": nil, "X-Forwarded-For": nil}
		for _, validators := range []http.Header{nil, {"If-None-Match": {`"1"`}}} {
			req := r.request(r.Context(), "GET", "/")
			req.Header = header.Clone()
			r.wants(do(req), "200 MISS content")
			r.equal("the caller's request", []any{req.URL, req.Header}, []any{r.url + "/", header})
			want := header.Clone()
			maps.Copy(want, validators)
			r.equal("the origin's request", <-seen, want)
			r.clock.Add(60)
		}
	})
}

func TestCancellingEndsThatCallerAlone(t *testing.T) {
	for cancelled := range 2 { // the leader, and then a waiter
		inForms(t, allForms, func(r *rig) {
			g := make(gate)
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				if g.pass(req) {
					r.numbered(aMinute)(w, req)
				}
			})
			ctx, cancel := context.WithCancel(r.Context())
			contexts := []context.Context{r.Context(), r.Context()}
			contexts[cancelled] = ctx
			replies := []<-chan reply{r.queue(contexts[0], "/"), r.queue(contexts[1], "/")}
			cancel()
			r.failsWith(<-replies[cancelled], context.Canceled)
			r.awaitWaiting(1)
			close(g)
			r.equal("the other's body", (<-replies[1-cancelled]).body, "1")
			r.wants(r.get("/"), "200 HIT 1")
		})
	}
}

func TestCancellingWithinTheBodyEndsThatCallerAlone(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{}, inTwoParts(g, aMinute))
		ctx, cancel := context.WithCancel(r.Context())
		leader, other := r.begin(ctx, "/", "first"), r.begin(r.Context(), "/", "first")
		cancel()
		r.failsWith(readReply(leader, nil), context.Canceled)
		close(g)
		r.wants(readReply(other, nil), "200 HIT  second")
		r.wants(r.get("/"), "200 HIT first second")
	})
}

func TestProbeThatIsStoredOutlastsItsCaller(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		g, left := make(gate), make(chan struct{}, 3)
		r.outer = func(next http.Handler) http.Handler {
			if r.transport {
				return next
			}
			return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				defer func() { left <- struct{}{} }()
				next.ServeHTTP(w, req)
			})
		}
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if r.calls.Load() > 1 {
				inTwoParts(g, aMinute)(w, req)
			}
		})
		r.wants(r.get("/"), "200 PASS")
		ctx, cancel := context.WithCancel(r.Context())
		probe := r.begin(ctx, "/", "first")
		cancel()
		r.failsWith(readReply(probe, nil), context.Canceled)
		if !r.transport {
			<-left
			<-left
		}
		close(g)
		r.await("the response to be stored", func() bool { return r.explain("/").Cached })
		r.wants(r.get("/"), "200 HIT first second")
	})
}

func TestCancellingReachesAnOriginThatServesOneCaller(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		ended := make(chan struct{})
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			inTwoParts(nil, "Cache-Control: no-store")(w, req)
			ended <- struct{}{}
		})
		for range 2 { // The first is a leader, and the second a probe.
			ctx, cancel := context.WithCancel(r.Context())
			r.begin(ctx, "/", "first")
			cancel()
			<-ended
		}
	})
}

func TestCallerGetsTheCauseOfItsCancellation(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	r.mock(func(*http.Request) (*http.Response, error) { return freshResponse(strings.NewReader("a")), nil })
	r.wants(r.get("/"), "200 MISS a")
	cause := errors.New("the cause")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	r.failsWith(<-r.start(ctx, "/"), cause)
}

func TestClientTimeoutEndsThatCallerAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, httpcache.Options{})
		r.mock(func(req *http.Request) (*http.Response, error) {
			body, w := io.Pipe()
			<-time.After(2 * time.Second)
			time.AfterFunc(2*time.Second, func() {
				write(w, "slow")
				_ = w.Close()
			})
			return freshResponse(body), req.Context().Err()
		})
		replies := make(chan reply)
		for _, timeout := range []time.Duration{time.Second, 3 * time.Second, 5 * time.Second} {
			client := &http.Client{Transport: r.client.Transport, Timeout: timeout}
			go func() { replies <- readReply(client.Get(r.url)) }()
			synctest.Wait()
		}
		r.failsWith(<-replies, context.DeadlineExceeded) // before the header
		r.failsWith(<-replies, context.DeadlineExceeded) // within the body
		r.wants(<-replies, "200 HIT slow")
		r.equal("calls", r.calls.Load(), 1)
	})
}

func TestHungFetchEndsOnceItsCallerHasGone(t *testing.T) {
	for _, f := range bothForms {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, httpcache.Options{Timeout: 10 * time.Second})
			r.form = f
			ended := make(chan struct{})
			do := r.direct(func(w http.ResponseWriter, req *http.Request) {
				if r.calls.Load() > 1 {
					r.numbered(aMinute)(w, req)
					return
				}
				<-req.Context().Done()
				close(ended)
			})
			began := time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), 25*time.Second)
			defer cancel()
			if got := do(r.request(ctx, "GET", "/")); got.err == nil && got.StatusCode != http.StatusServiceUnavailable {
				t.Errorf("the caller got %s", got)
			}
			r.equal("the caller's wait", time.Since(began), 25*time.Second)
			<-ended
			r.equal("the fetch's time", time.Since(began), 30*time.Second)
			synctest.Wait()
			r.wants(do(r.request(t.Context(), "GET", "/")), "200 MISS 2")
		})
	}
}

func TestWaiterOutlastsTheTimeoutOfAnAbandonedFetch(t *testing.T) {
	for _, f := range bothForms {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, httpcache.Options{})
			r.form = f
			do := r.direct(func(w http.ResponseWriter, req *http.Request) {
				select {
				case <-time.After(90 * time.Second):
					r.numbered(aMinute)(w, req)
				case <-req.Context().Done():
				}
			})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			do(r.request(ctx, "GET", "/"))
			r.wants(do(r.request(t.Context(), "GET", "/")), "200 MISS 2")
		})
	}
}

func TestStalledBodyIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, httpcache.Options{})
		r.mock(func(req *http.Request) (*http.Response, error) {
			return freshResponse(io.MultiReader(strings.NewReader("first"), readFunc(func([]byte) (int, error) {
				<-req.Context().Done()
				return 0, req.Context().Err()
			}))), nil
		})
		got := r.get("/")
		r.failsWith(got, io.ErrUnexpectedEOF)
		r.equal("body, cancelled, stored", []any{got.body, errors.Is(got.err, context.Canceled), r.explain("/").Cached}, "[first false false]")
	})
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

func TestHandlerThatGivesUpIsNotStored(t *testing.T) {
	for _, flushes := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, httpcache.Options{})
			do := r.direct(func(w http.ResponseWriter, req *http.Request) {
				setFields(w.Header(), aMinute)
				write(w, "first")
				if flushes {
					flush(w, "")
				}
				if r.calls.Load() == 1 {
					<-req.Context().Done()
					return
				}
				write(w, " second")
			})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			do(r.request(ctx, "GET", "/"))
			<-time.After(2 * time.Minute)
			r.wants(do(r.request(t.Context(), "GET", "/")), "200 MISS first second")
		})
	}
}

func TestOuterDeadlineDoesNotPassForAWholeResponse(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		cancels := make(chan context.CancelFunc, 1)
		r.outer = func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				ctx, cancel := context.WithCancel(req.Context())
				cancels <- cancel
				next.ServeHTTP(w, req.WithContext(ctx))
			})
		}
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if field := req.Header.Get("Field"); field != "" {
				inTwoParts(nil, field)(w, req)
			}
			<-req.Context().Done()
		})
		waiting := r.queue(r.Context(), "/header")
		(<-cancels)()
		r.equal("the status", (<-waiting).StatusCode, http.StatusServiceUnavailable)
		for i, field := range []string{aMinute, "Cache-Control: no-store"} {
			res := r.begin(r.Context(), fmt.Sprint("/", i), "first", "Field: "+field)
			(<-cancels)()
			r.breaks(readReply(res, nil))
		}
	})
}

func TestClientThatLeavesAStreamCausesNoPanic(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		recovered := make(chan any, 1)
		r.outer = func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				defer func() { recovered <- recover() }()
				next.ServeHTTP(w, req)
			})
		}
		r.serve(httpcache.Options{}, inTwoParts(nil, "Content-Type: text/event-stream"))
		for _, accept := range []string{"*/*", "*/*", "text/event-stream"} {
			r.must(r.begin(r.Context(), "/", "first", "Accept: "+accept).Body.Close())
			r.equal("the panic", <-recovered, nil)
		}
	})
}

func TestRouteValuesReachTheHandler(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	mux := http.NewServeMux()
	mux.Handle("GET /items/{id}", r.cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), aMinute)
		write(w, req.PathValue("id"), " ", req.RemoteAddr, " ", slices.Collect(maps.Keys(req.Header)))
	})))
	r.wants(record(mux, httptest.NewRequest(http.MethodGet, "/items/7", nil)), "200 MISS 7 192.0.2.1:1234 []")
}
