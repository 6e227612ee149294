package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

// goroutinesIn returns the stacks that have some text.
func goroutinesIn(text string) []string {
	buffer := make([]byte, 4<<20)
	stacks := strings.Split(string(buffer[:runtime.Stack(buffer, true)]), "\n\n")
	return slices.DeleteFunc(stacks, func(stack string) bool { return !strings.Contains(stack, text) })
}

// churn has the cache free all that it holds, and fill that memory again.
func (r *rig) churn() {
	for i := range 3 {
		r.purge(httpcache.Purge{All: true})
		r.must(r.get(fmt.Sprint("/churn", i)).err)
	}
}

func TestOpenBodyOutlastsItsEntryAndTheCache(t *testing.T) {
	for _, size := range []int{100, 200 << 10} {
		content := noise(size)
		r := newRig(t, httpcache.Options{})
		r.mock(func(req *http.Request) (*http.Response, error) {
			return freshResponse(strings.NewReader(req.URL.Path + content)), nil
		})
		r.wants(r.get("/a"), "200 MISS /a"+content)
		one, other := r.begin(t.Context(), "/a", "/a"), r.begin(t.Context(), "/a", "/a")
		r.churn()
		r.wants(readReply(one, nil), "200 HIT "+content)
		r.must(r.cache.Close())
		r.wants(readReply(other, nil), "200 HIT "+content)
	}
}

func TestBodyThatIsNeverClosedIsFreedByTheCollector(t *testing.T) {
	content := noise(200 << 10)
	r := newRig(t, httpcache.Options{})
	r.mock(func(req *http.Request) (*http.Response, error) {
		res := freshResponse(strings.NewReader(content))
		if req.URL.Path == "/unstored" {
			res.Header = nil
		}
		return res, nil
	})
	for _, path := range []string{"/", "/", "/unstored", "/unstored"} {
		_, err := r.client.Get(r.url + path)
		r.must(err)
		r.equal("the body of another request", r.get(path).body, content)
	}
	r.must(r.cache.Close())
	r.await("the memory to come back", func() bool {
		runtime.GC()
		return r.cache.OffHeap() == 0
	})
}

func TestBodyMayBeClosedTwice(t *testing.T) {
	content := noise(200 << 10)
	r := newRig(t, httpcache.Options{})
	r.mock(func(*http.Request) (*http.Response, error) { return freshResponse(strings.NewReader(content)), nil })
	r.wants(r.get("/"), "200 MISS "+content)
	first := r.begin(t.Context(), "/", "")
	r.must(first.Body.Close())
	second := r.begin(t.Context(), "/", "") // It may have the first one's scratch space.
	r.must(first.Body.Close())
	r.failsWith(readReply(first, nil), http.ErrBodyReadAfterClose)
	r.wants(readReply(second, nil), "200 HIT "+content)
}

func TestClosingABodyEndsItsRead(t *testing.T) {
	for _, header := range []http.Header{{"Cache-Control": {"max-age=60"}}, nil} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, httpcache.Options{})
			r.mock(func(*http.Request) (*http.Response, error) {
				body, _ := io.Pipe() // It knows no context.
				return &http.Response{StatusCode: http.StatusOK, Header: header, Body: body}, nil
			})
			for range 2 { // The second is a waiter, or a probe.
				res, done := r.begin(t.Context(), "/", ""), make(chan reply)
				go func() { done <- readReply(res, nil) }()
				synctest.Wait()
				r.must(res.Body.Close())
				r.failsWith(<-done, http.ErrBodyReadAfterClose)
			}
		})
	}
}

func TestSlowReaderHoldsNobodyUp(t *testing.T) {
	content := noise(3 << 20)
	for name, size := range map[string]int64{"stored": 64 << 20, "too large": 16 << 20} {
		t.Run(name, func(t *testing.T) {
			inForms(t, bothForms, func(r *rig) {
				g := make(gate)
				r.serve(httpcache.Options{Size: size}, func(w http.ResponseWriter, req *http.Request) {
					inTwoParts(g, aMinute)(w, req)
					write(w, content)
				})
				slow, fast := r.begin(r.Context(), "/", "first"), r.begin(r.Context(), "/", "first")
				close(g)
				r.wants(readReply(fast, nil), "200 HIT  second"+content)
				r.wants(readReply(slow, nil), "200 MISS  second"+content)
			})
		})
	}
}

func TestReaderThatIsLeftBehindFetchesForItself(t *testing.T) {
	content := noise(2 << 20)
	synctest.Test(t, func(t *testing.T) {
		r, g := newRig(t, httpcache.Options{Size: 1 << 20}), make(gate)
		r.mock(func(req *http.Request) (*http.Response, error) {
			g.pass(req)
			return freshResponse(strings.NewReader(content)), nil
		})
		fast := r.queue(t.Context(), "/")
		go func() {
			r.awaitWaiting(2)
			close(g)
		}()
		slow := r.begin(t.Context(), "/", content[:5])
		r.equal("the fast reader's body", (<-fast).body, content)
		r.wants(readReply(slow, nil), "200 HIT "+content[5:])
		r.equal("calls", r.calls.Load(), 2)
	})
}

func TestNothingThatACallerHoldsIsReused(t *testing.T) {
	r := newRig(t, httpcache.Options{DiskDir: t.TempDir(), DiskSize: 8 << 20})
	r.mock(func(req *http.Request) (*http.Response, error) {
		name := req.URL.Path[1:]
		if name == "error" {
			return nil, fmt.Errorf("no %s of %s", req.Method, req.URL)
		}
		res := freshResponse(strings.NewReader(name))
		res.Status = "200 Fine " + name
		setFields(res.Header, "Name-"+name+": "+name, "Vary: Theme", "Cache-Tag: "+name)
		if name == "trailer" {
			res.Trailer = http.Header{"Sum": {name}}
		}
		return res, nil
	})
	var held []any
	for _, c := range [][2]string{{"/plain", "A: b"}, {"/plain", "A: b"}, {"/plain", "Range: bytes=1-2"}, {"/trailer", "A: b"}, {"/trailer", "A: b"}} {
		got := r.get(c[0], c[1], "Theme: dark")
		held = append(held, got.Status, got.Header, got.Trailer, r.explain(c[0]))
	}
	held = append(held, r.get("/error").err, r.explain("/error"), r.cache.Stats())
	before := fmt.Sprint(held...)
	r.churn()
	r.must(r.cache.Close())
	if after := fmt.Sprint(held...); after != before {
		t.Errorf("what the caller held was\n%q\nand is now\n%q", before, after)
	}
}

func TestCallerMayChangeWhatItHolds(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	origins := freshResponse(strings.NewReader("content"))
	origins.Trailer = http.Header{"Sum": {"7"}}
	r.mock(func(*http.Request) (*http.Response, error) { return origins, nil })
	for range 3 {
		got := r.get("/")
		r.equal("the fields", [][]string{got.Header["Cache-Control"], got.Header["Date"], got.Trailer["Sum"]}, "[[max-age=60] [Wed, 01 Jan 2031 00:00:00 GMT] [7]]")
		got.Header.Add("Cache-Control", "more")
		r.equal("the next field", got.Header["Date"], "[Wed, 01 Jan 2031 00:00:00 GMT]")
		got.Header["Cache-Control"][0], got.Trailer["Sum"][0], origins.Trailer["Sum"][0] = "changed", "changed", "changed"
	}
}

func TestHandlerGivesItsWriterNoReusedText(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	do := r.direct(func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), aMinute, "Path: "+req.URL.Path)
	})
	do(r.request(t.Context(), "GET", "/a"))
	hit := r.wants(do(r.request(t.Context(), "GET", "/a")), "200 HIT")
	before := fmt.Sprint(hit.Header)
	r.purge(httpcache.Purge{All: true})
	do(r.request(t.Context(), "GET", "/b"))
	r.equal("the header", hit.Header, before)
}

func TestUseAfterClose(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{DiskDir: r.TempDir(), DiskSize: 1 << 20}, r.numbered(aMinute))
		r.wants(r.get("/"), "200 MISS 1")
		r.must(r.cache.Close())
		r.wants(r.get("/"), "200  2")
		r.wants(r.send("POST", "/"), "200  3")
		if _, err := r.cache.Purge(r.Context(), httpcache.Purge{All: true}); !errors.Is(err, httpcache.ErrClosed) {
			r.Errorf("Purge: %v", err)
		}
		r.equal("stored, entries, misses", []any{r.explain("/").Cached, r.cache.Stats().Entries, r.cache.Stats().Misses}, "[false 0 1]")
		r.cache.WriteMetrics(io.Discard)
	})
}

func TestCloseSendsWaitersStraightOn(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if r.calls.Load() == 1 {
				<-req.Context().Done()
			}
			write(w, "direct")
		})
		leader, waiter := r.queue(r.Context(), "/"), r.queue(r.Context(), "/")
		r.awaitCalls(1)
		r.must(r.cache.Close())
		r.wants(<-leader, "200  direct")
		r.wants(<-waiter, "200  direct")
	})
}

func TestCloseBreaksOffABodyThatIsBeingStored(t *testing.T) {
	for _, probe := range []bool{false, true} {
		inForms(t, allForms, func(r *rig) {
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				if req.Header.Get("Unstored") == "" {
					inTwoParts(nil, aMinute)(w, req)
				}
			})
			if probe {
				r.wants(r.get("/", "Unstored: 1"), "200 PASS")
			}
			res := r.begin(r.Context(), "/", "first")
			r.must(r.cache.Close())
			r.breaks(readReply(res, nil))
		})
	}
}

func TestCloseWaitsForNoReaderAndLeavesNoGoroutine(t *testing.T) {
	content := noise(2 << 20)
	for _, sliced := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) { // It fails if a goroutine is left.
			r := newRig(t, httpcache.Options{Size: 1 << 20})
			r.mock(func(*http.Request) (*http.Response, error) {
				res := freshResponse(strings.NewReader(content))
				if sliced {
					res.ContentLength = int64(len(content))
					setFields(res.Header, `ETag: "1"`, "Accept-Ranges: bytes")
				}
				return res, nil
			})
			res := r.begin(t.Context(), "/", content[:200<<10])
			synctest.Wait()
			began := time.Now()
			r.must(r.cache.Close())
			r.equal("the wait", time.Since(began), "0s")
			r.breaks(readReply(res, nil))
		})
	}
}

func TestCloseAmidRequests(t *testing.T) {
	content := noise(100 << 10)
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{Size: 1 << 20, DiskDir: r.TempDir(), DiskSize: 8 << 20}, func(w http.ResponseWriter, req *http.Request) {
			serveFile(w, req, strings.NewReader(req.URL.Path+content))
		})
		var clients sync.WaitGroup
		for client := range 4 {
			clients.Go(func() {
				for i := range 20 {
					path := fmt.Sprint("/", i%7)
					got := r.get(path)
					if got.err == nil && got.body != path+content || got.err != nil && !strings.HasPrefix(path+content, got.body) {
						r.Errorf("%s: got %.100q", path, got)
					}
					_, _ = r.cache.Purge(context.Background(), httpcache.Purge{URLs: []string{fmt.Sprint("/", client)}})
					_, _ = r.cache.Explain(path)
					r.cache.WriteMetrics(io.Discard)
					if client == 0 && i == 10 {
						_ = r.cache.Close()
					}
				}
			})
		}
		clients.Wait()
		r.await("the cache's goroutines to end", func() bool { return len(goroutinesIn("larder/proxy/internal/")) == 0 })
	})
}

func TestProcessIsLeftAlone(t *testing.T) {
	settings := func() string {
		samples := []metrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/gomemlimit:bytes"}, {Name: "/sched/gomaxprocs:threads"}}
		metrics.Read(samples)
		return fmt.Sprintf("%v %p", samples, http.DefaultTransport)
	}
	r, before := &rig{T: t, url: "http://app.test"}, settings()
	var err error
	r.cache, err = httpcache.New(httpcache.Options{})
	r.must(err)
	do := r.direct(r.numbered(aMinute))
	r.wants(do(r.request(t.Context(), "GET", "/")), "200 MISS 1")
	r.wants(do(r.request(t.Context(), "GET", "/")), "200 HIT 1")
	r.equal("the settings", settings(), before)
	r.must(r.cache.Close())
	r.equal("the settings after Close", settings(), before)
}
