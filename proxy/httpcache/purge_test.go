package httpcache_test

import (
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func TestPurge(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), aMinute, "Surrogate-Key: every tag-"+req.URL.Path[1:2])
		})
		states := func() (all []string) {
			for _, path := range []string{"/a/1", "/a/2", "/b/1"} {
				all = append(all, r.get(path).Header.Get("X-Cache"))
			}
			return all
		}
		states()
		for _, c := range []struct {
			purge httpcache.Purge
			want  string
		}{
			{httpcache.Purge{URLs: []string{r.url + "/a/1"}}, "MISS HIT HIT"},
			{httpcache.Purge{URLs: []string{"/a/2"}}, "HIT MISS HIT"},
			{httpcache.Purge{URLs: []string{"http://other.test/a/1"}}, "HIT HIT HIT"},
			{httpcache.Purge{Prefixes: []string{r.url + "/a/"}}, "MISS MISS HIT"},
			{httpcache.Purge{Tags: []string{"tag-b"}}, "HIT HIT MISS"},
			{httpcache.Purge{Tags: []string{"tag-b"}, URLs: []string{"/a/1"}}, "MISS HIT MISS"},
			{httpcache.Purge{All: true}, "MISS MISS MISS"},
		} {
			r.equal("purged", r.purge(c.purge), strings.Count(c.want, "MISS"))
			r.equal("after the purge", strings.Join(states(), " "), c.want)
		}
	})
}

func TestSoftPurgeLeavesAStandIn(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		var down atomic.Bool
		r.serve(httpcache.Options{}, failing(&down, r.numbered(aMinute)))
		r.wants(r.get("/"), "200 MISS 1")
		r.purge(httpcache.Purge{All: true, Soft: true})
		down.Store(true)
		r.wants(r.get("/"), "200 STALE 1")
	})
}

func TestPurgeOvertakesAFetch(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{}, inTwoParts(g, aMinute))
		res := r.begin(r.Context(), "/", "first")
		r.purge(httpcache.Purge{URLs: []string{"/"}})
		close(g)
		r.wants(readReply(res, nil), "200 MISS  second")
		r.wants(r.get("/"), "200 MISS first second")
	})
}

func TestMalformedPurges(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	for _, p := range []httpcache.Purge{{}, {Soft: true}, {URLs: []string{"app.test/a"}}, {Prefixes: []string{""}}, {Tags: []string{""}}} {
		if _, err := r.cache.Purge(t.Context(), p); err == nil || !strings.HasPrefix(err.Error(), "httpcache: ") {
			t.Errorf("%+v: got %v", p, err)
		}
	}
}

func TestWritesInvalidate(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			switch req.Method {
			case http.MethodGet:
				setFields(w.Header(), aMinute)
			case http.MethodPut:
				w.WriteHeader(http.StatusForbidden)
			case http.MethodPost:
				content, _ := io.ReadAll(req.Body)
				setFields(w.Header(), aMinute, "Location: /other")
				write(w, string(content))
			}
		})
		r.wants(r.get("/"), "200 MISS")
		r.wants(r.get("/other"), "200 MISS")
		r.wants(r.send("PUT", "/"), "403 PASS")
		r.wants(r.send("OPTIONS", "/"), "200 PASS")
		r.wants(r.get("/"), "200 HIT")
		r.wants(readReply(r.client.Post(r.url+"/", "text/plain", strings.NewReader("posted"))), "200 PASS posted")
		r.wants(r.get("/"), "200 MISS")
		r.wants(r.get("/other"), "200 MISS")
		r.wants(r.send("DELETE", "/"), "200 PASS")
		r.wants(r.get("/"), "200 MISS")
	})
}

func TestHandlerThatWritesAfterItsHeaderStillInvalidates(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		g := make(gate)
		var version atomic.Int64
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if req.Method == http.MethodPost {
				flush(w, "accepted")
				g.pass(req)
				version.Add(1)
				return
			}
			setFields(w.Header(), aMinute)
			write(w, version.Load())
		})
		post, err := r.client.Post(r.url+"/", "", nil)
		r.must(err)
		r.wants(r.get("/"), "200 MISS 0")
		close(g)
		r.wants(readReply(post, nil), "200 PASS accepted")
		r.wants(r.get("/"), "200 MISS 1")
	})
}

func TestWriteWithoutAnAnswerMakesItsURLStale(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if req.Method == http.MethodPost {
				panic(http.ErrAbortHandler)
			}
			r.numbered(aMinute)(w, req)
		})
		r.wants(r.get("/"), "200 MISS 1")
		r.breaks(r.send("POST", "/"))
		r.wants(r.get("/"), "200 MISS 3")
	})
}

func TestGetWithABodyPasses(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			content, _ := io.ReadAll(req.Body)
			setFields(w.Header(), aMinute)
			write(w, string(content))
		})
		r.wants(r.get("/"), "200 MISS")
		req, err := http.NewRequest(http.MethodGet, r.url+"/", strings.NewReader("query"))
		r.must(err)
		r.wants(r.do(req), "200 PASS query")
		r.wants(r.get("/"), "200 HIT")
	})
}
