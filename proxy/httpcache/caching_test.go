package httpcache_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func TestResponseIsStoredForItsLifetime(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute, "X-List: a", "X-List: b"))
		miss := r.wants(r.get("/"), "200 MISS 1")
		r.equal("Cache-Status", miss.Header["Cache-Status"], "[larder; fwd=uri-miss; fwd-status=200; stored; ttl=60]")
		r.clock.Add(59)
		hit := r.wants(r.get("/"), "200 HIT 1")
		r.equal("Cache-Status", hit.Header["Cache-Status"], "[larder; hit; ttl=1]")
		r.equal("the hit", []any{hit.Status, hit.ContentLength, hit.Header["Age"], hit.Header["X-List"], hit.Header["Content-Type"]},
			"[200 OK 1 [59] [a b] [text/plain; charset=utf-8]]")
		r.wants(r.get("/?other"), "200 MISS 2")
		r.clock.Add(1)
		r.wants(r.get("/"), "200 MISS 3")
	})
}

func TestResponsesThatAreNotStored(t *testing.T) {
	for reason, fields := range map[string][]string{
		"no-freshness": nil, "no-store": {"Cache-Control: no-store"}, "private": {"Cache-Control: private, max-age=60"},
		"set-cookie": {aMinute, "Set-Cookie: a=b"}, "vary-star": {aMinute, "Vary: *"},
	} {
		inForms(t, bothForms, func(r *rig) {
			r.serve(httpcache.Options{}, r.numbered(fields...))
			r.wants(r.get("/"), "200 PASS 1")
			status := r.wants(r.get("/"), "200 PASS 2").Header.Get("Cache-Status")
			r.equal("Cache-Status", status, "larder; fwd=bypass; fwd-status=200; detail="+reason)
			r.equal("the reason", r.explain("/").Reason, reason)
		})
	}
}

func TestOptionsSetLifetimes(t *testing.T) {
	for _, c := range []struct {
		opts  httpcache.Options
		field string
	}{{httpcache.Options{DefaultTTL: 10 * time.Second}, "A: b"}, {httpcache.Options{MaxTTL: 10 * time.Second}, aMinute}} {
		inForms(t, bothForms, func(r *rig) {
			r.serve(c.opts, r.numbered(c.field))
			r.wants(r.get("/"), "200 MISS 1")
			r.clock.Add(9)
			r.wants(r.get("/"), "200 HIT 1")
			r.clock.Add(1)
			r.wants(r.get("/"), "200 MISS 2")
		})
	}
}

func TestMissesCollapse(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			g.pass(req)
			r.numbered(aMinute)(w, req)
		})
		leader := r.queue(r.Context(), "/")
		var others []<-chan reply
		for range 8 {
			others = append(others, r.queue(r.Context(), "/"))
		}
		close(g)
		r.wants(<-leader, "200 MISS 1")
		for _, other := range others {
			r.wants(<-other, "200 HIT 1")
		}
		s := r.cache.Stats()
		r.equal("misses, collapsed, fetches", []int64{s.Misses, s.Collapsed, s.Fetches}, "[1 8 1]")
	})
}

func TestWaitersDoNotGetAPrivateResponse(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			g.pass(req)
			setFields(w.Header(), "Cache-Control: private")
			write(w, req.Header.Get("User"))
		})
		ann, bob := r.queue(r.Context(), "/", "User: ann"), r.queue(r.Context(), "/", "User: bob")
		close(g)
		r.wants(<-ann, "200 PASS ann")
		r.wants(<-bob, "200 PASS bob")
	})
}

func TestBudgetHolds(t *testing.T) {
	const size = 256 << 10
	inForms(t, bothForms, func(r *rig) {
		content := noise(size/8 + 1)
		r.serve(httpcache.Options{Size: size}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), aMinute)
			if req.URL.Path == "/large" {
				write(w, content)
			} else {
				write(w, content[:10<<10])
			}
		})
		for i := range 60 {
			r.equal("the body", r.get(fmt.Sprint("/", i)).body, content[:10<<10])
			if s := r.cache.Stats(); s.Bytes > size || s.BudgetBytes != size {
				r.Fatalf("%d bytes are stored in a budget of %d", s.Bytes, s.BudgetBytes)
			}
		}
		if s := r.cache.Stats(); s.Bytes < size/2 || s.Entries > 25 {
			r.Errorf("a full cache has %d entries in %d bytes", s.Entries, s.Bytes)
		}
		r.equal("the large body", r.get("/large").body, content)
		r.equal("its reason", r.explain("/large").Reason, "too-large")
	})
}

// failing is an application that answers 503 while down is set.
func failing(down *atomic.Bool, app http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		if down.Load() {
			http.Error(w, "down", http.StatusServiceUnavailable)
		} else {
			app(w, req)
		}
	}
}

func TestServerErrorIsRememberedBriefly(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		var down atomic.Bool
		down.Store(true)
		r.serve(httpcache.Options{}, failing(&down, r.numbered(aMinute)))
		r.wants(r.get("/"), "503 MISS down")
		down.Store(false)
		r.clock.Add(4)
		r.wants(r.get("/"), "503 HIT down")
		r.equal("negative hits", r.cache.Stats().NegativeHits, 1)
		r.clock.Add(1)
		r.wants(r.get("/"), "200 MISS 2")
	})
}

func TestStaleCopyStandsInForErrors(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		var down atomic.Bool
		r.serve(httpcache.Options{}, failing(&down, r.numbered(aMinute)))
		r.wants(r.get("/"), "200 MISS 1")
		down.Store(true)
		r.clock.Add(60 + 299)
		r.wants(r.get("/"), "200 STALE 1")
		r.clock.Add(10)
		r.wants(r.get("/"), "503 MISS down")
	})
}

func TestNegativeDurationsTurnErrorHandlingOff(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		var down atomic.Bool
		r.serve(httpcache.Options{NegativeTTL: -1, StaleIfError: -1}, failing(&down, r.numbered(aMinute)))
		r.wants(r.get("/"), "200 MISS 1")
		down.Store(true)
		r.clock.Add(60)
		r.wants(r.get("/"), "503 MISS down")
		down.Store(false)
		r.wants(r.get("/"), "200 MISS 3")
	})
}

func TestStaleCopyIsServedWhileItIsRefreshed(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{StaleWhileRevalidate: time.Minute}, func(w http.ResponseWriter, req *http.Request) {
			if r.calls.Load() == 1 || g.pass(req) {
				r.numbered(aMinute)(w, req)
			}
		})
		r.wants(r.get("/"), "200 MISS 1")
		r.clock.Add(61)
		r.wants(r.get("/"), "200 STALE 1")
		r.wants(r.get("/"), "200 STALE 1")
		close(g) // The request that started the refresh has long ended.
		r.await("the refresh", func() bool { return r.explain("/").Entries[0].State == "fresh" })
		r.wants(r.get("/"), "200 HIT 2")
	})
}

func TestRevalidationAndValidators(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) { serveFile(w, req, strings.NewReader("content")) })
		r.wants(r.get("/"), "200 MISS content")
		r.wants(r.get("/", `If-None-Match: "1"`), "304 HIT")
		r.clock.Add(61)
		status := r.wants(r.get("/"), "200 MISS content").Header.Get("Cache-Status")
		r.equal("Cache-Status", status, "larder; fwd=stale; fwd-status=304; stored; ttl=60")
		r.wants(r.get("/", `If-None-Match: "0"`), "200 HIT content")
		r.wants(r.get("/cold", `If-None-Match: "1"`), "304 MISS")
	})
}

func TestOnlyATransportHonoursTheRequestsNoCache(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute))
		r.equal("only-if-cached", r.get("/", "Cache-Control: only-if-cached").StatusCode, http.StatusGatewayTimeout)
		r.wants(r.get("/"), "200 MISS 1")
		r.wants(r.get("/", "Cache-Control: only-if-cached"), "200 HIT 1")
		r.wants(r.get("/", "Cache-Control: no-cache"), map[bool]string{true: "200 MISS 2", false: "200 HIT 1"}[r.transport])
	})
}

func TestVary(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute, "Vary: Theme"))
		r.wants(r.get("/", "Theme: dark"), "200 MISS 1")
		r.wants(r.get("/", "Theme: light"), "200 MISS 2")
		r.wants(r.get("/"), "200 MISS 3")
		r.wants(r.get("/", "Theme: dark"), "200 HIT 1")
	})
}

func TestHead(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute))
		r.equal("the length", r.wants(r.send("HEAD", "/"), "200 MISS").ContentLength, 1)
		r.wants(r.get("/"), "200 MISS 2")
		r.equal("the length", r.wants(r.send("HEAD", "/"), "200 HIT").ContentLength, 1)
	})
}

func TestResponsesWithoutContent(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusNoContent, http.StatusNotFound} {
		inForms(t, allForms, func(r *rig) {
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), aMinute)
				w.WriteHeader(status)
			})
			r.wants(r.get("/"), fmt.Sprint(status, " MISS"))
			hit := r.wants(r.get("/"), fmt.Sprint(status, " HIT"))
			r.equal("length and type", []any{hit.ContentLength, hit.Header["Content-Type"]}, "[0 []]")
		})
	}
}

// inTwoParts is an application that sends "first", and " second" once the gate is open.
func inTwoParts(g gate, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), fields...)
		flush(w, "first")
		if g.pass(req) {
			write(w, " second")
		}
	}
}

func TestBodyStreamsBeforeItEnds(t *testing.T) {
	for field, want := range map[string]string{
		aMinute: "200 HIT first second", "Cache-Control: no-store": "200 PASS first second", "Content-Type: text/event-stream": "200 PASS first second",
	} {
		inForms(t, allForms, func(r *rig) {
			g := make(gate)
			r.serve(httpcache.Options{}, inTwoParts(g, field))
			one, other := r.begin(r.Context(), "/", "first"), r.begin(r.Context(), "/", "first")
			close(g)
			r.equal("the rest", readReply(one, nil).body+readReply(other, nil).body, " second second")
			r.wants(r.get("/"), want)
		})
	}
}

func TestRanges(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) { serveFile(w, req, strings.NewReader("0123456789")) })
		r.wants(r.get("/", "Range: bytes=1-2"), "206 MISS 12")
		r.await("the whole to be stored", func() bool { return r.explain("/").Cached })
		part := r.wants(r.get("/", "Range: bytes=-3"), "206 HIT 789")
		r.equal("the part", []any{part.ContentLength, part.Header["Content-Range"]}, "[3 [bytes 7-9/10]]")
		r.wants(r.get("/", "Range: bytes=10-"), "416 HIT")
		r.wants(r.get("/", "Range: bytes=1-2", `If-Range: "0"`), "200 HIT 0123456789")
		r.equal("calls", r.calls.Load(), 2)
	})
}

func TestLargeBodyIsStoredInSlices(t *testing.T) {
	content := noise(1 << 20)
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{Size: 4 << 20}, func(w http.ResponseWriter, req *http.Request) { serveFile(w, req, strings.NewReader(content)) })
		r.wants(r.get("/", "Range: bytes=700000-700009"), "206 MISS "+content[700000:700010])
		r.wants(r.get("/"), "200 MISS "+content)
		calls := r.calls.Load()
		r.wants(r.get("/"), "200 HIT "+content)
		r.wants(r.get("/", "Range: bytes=100-299999"), "206 HIT "+content[100:300000])
		r.equal("calls", r.calls.Load(), calls)
	})
}

func TestDiskOutlastsARestart(t *testing.T) {
	large := noise(3 << 20)
	app := func(w http.ResponseWriter, req *http.Request) {
		w.Header()["Date"] = nil // It would be by the real clock.
		serveFile(w, req, strings.NewReader(map[string]string{"/small": "small", "/purged": "purged", "/large": large}[req.URL.Path]))
	}
	inForms(t, bothForms, func(r *rig) {
		opts := httpcache.Options{DiskDir: r.TempDir(), DiskSize: 64 << 20}
		backend, current := r.listen(http.HandlerFunc(app)), new(atomic.Value)
		front := r.listen(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { current.Load().(http.Handler).ServeHTTP(w, req) }))
		restart := func() {
			r.open(opts)
			current.Store(r.cache.Handler(http.HandlerFunc(app)))
			r.url, r.client = front.URL, front.Client()
			if r.transport {
				r.url, r.client = backend.URL, &http.Client{Transport: r.cache.Transport(backend.Client().Transport)}
			}
		}
		restart()
		r.wants(r.get("/small"), "200 MISS small")
		r.wants(r.get("/large"), "200 MISS "+large)
		r.wants(r.get("/purged"), "200 MISS purged")
		r.purge(httpcache.Purge{URLs: []string{"/purged"}})
		if second, err := httpcache.New(opts); err == nil || !strings.Contains(err.Error(), "DiskDir") {
			r.Errorf("a second cache in the directory: %v, %v", second, err)
		}
		r.must(r.cache.Close())

		r.clock.Add(10)
		restart()
		r.await("the disk to load", func() bool { return r.explain("/small").Cached })
		r.equal("the age", r.wants(r.get("/small"), "200 HIT small").Header["Age"], "[10]")
		r.wants(r.get("/large"), "200 HIT "+large)
		r.wants(r.get("/purged"), "200 MISS purged")
		if s := r.cache.Stats(); s.DiskEntries < 2 || s.DiskBytes < 3<<20 {
			r.Errorf("the disk has %d entries in %d bytes", s.DiskEntries, s.DiskBytes)
		}
	})
}
