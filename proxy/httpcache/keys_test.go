package httpcache_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func TestSharedCacheKeepsCredentialsOut(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute, "Content-Type: application/json"))
		r.wants(r.get("/", "Authorization: Bearer ann"), "200 PASS 1")
		r.wants(r.get("/", "Cookie: user=ann"), "200 PASS 2")
		r.wants(r.get("/", "X-Api-Key: ann"), "200 PASS 3")
		r.wants(r.get("/"), "200 MISS 4")
		r.wants(r.get("/", "Authorization: Bearer ann"), "200 PASS 5")
	})
}

func TestPrivateTransportKeepsCredentialsApart(t *testing.T) {
	inForms(t, transportForms, func(r *rig) {
		r.serve(httpcache.Options{Private: true}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), "Cache-Control: private, max-age=60, s-maxage=0", "Content-Type: application/json")
			write(w, req.Header.Get("Authorization"), req.Header.Get("Cookie"), req.Header.Get("X-Api-Key"))
		})
		for _, xCache := range []string{"200 MISS ", "200 HIT "} {
			for _, field := range []string{"Authorization: ann", "Authorization: bob", "Cookie: u=ann", "Cookie: u=bob", "X-Api-Key: ann", "Other: "} {
				_, secret, _ := strings.Cut(field, ": ")
				r.wants(r.get("/", field), strings.TrimSpace(xCache+secret))
			}
		}
		for _, entry := range r.explain("/").Entries {
			if strings.Contains(entry.Key, "ann") {
				r.Errorf("the key %q shows a secret", entry.Key)
			}
		}
	})
}

func TestPrivateTransportNeverReplaysACookie(t *testing.T) {
	inForms(t, transportForms, func(r *rig) {
		r.serve(httpcache.Options{Private: true}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), "Set-Cookie: a="+req.Header.Get("Turn"), "Set-Cookie: b=0")
			serveFile(w, req, strings.NewReader("content"))
		})
		r.equal("the miss", r.wants(r.get("/", "Turn: 1"), "200 MISS content").Header["Set-Cookie"], "[a=1 b=0]")
		r.equal("the hit", r.wants(r.get("/", "Turn: 2"), "200 HIT content").Header["Set-Cookie"], "[]")
		r.clock.Add(60)
		r.equal("the revalidation", r.wants(r.get("/", "Turn: 3"), "200 MISS content").Header["Set-Cookie"], "[a=3 b=0]")
		r.equal("the hit", r.wants(r.get("/", "Turn: 4"), "200 HIT content").Header["Set-Cookie"], "[]")
	})
}

func TestHandlerStaysSharedInPrivateMode(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		r.serve(httpcache.Options{Private: true}, r.numbered("Cache-Control: private, max-age=60"))
		r.wants(r.get("/"), "200 PASS 1")
		r.wants(r.get("/"), "200 PASS 2")
	})
}

type userKey struct{}

func asUser(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, userKey{}, name)
}

func userOf(req *http.Request) string {
	name, _ := req.Context().Value(userKey{}).(string)
	return name
}

// record has a handler serve a request without a server.
func record(h http.Handler, req *http.Request) reply {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, req)
	return readReply(w.Result(), nil)
}

// direct returns a function that sends a request through the cache, in the rig's form, to an
// application that gets the very request that the cache makes.
func (r *rig) direct(app http.HandlerFunc) func(*http.Request) reply {
	if r.transport {
		r.mock(func(req *http.Request) (*http.Response, error) {
			w := httptest.NewRecorder()
			app(w, req)
			return w.Result(), nil
		})
		return r.do
	}
	h := r.cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.calls.Add(1)
		app(w, req)
	}))
	return func(req *http.Request) reply { return record(h, req) }
}

func TestPartitionSeparatesUsersOfTheContext(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.open(httpcache.Options{Partition: userOf})
		r.url = "http://app.test"
		do := r.direct(func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), aMinute)
			write(w, "for ", userOf(req), ".")
		})
		for _, xCache := range []string{"MISS", "HIT"} {
			for _, user := range []string{"ann", "bob", ""} {
				r.wants(do(r.request(asUser(r.Context(), user), "GET", "/")), "200 "+xCache+" for "+user+".")
			}
		}
		r.equal("purged", r.purge(httpcache.Purge{URLs: []string{"/"}}), 3)
	})
}

func TestEachHandlerAndTransportHasItsOwnKeys(t *testing.T) {
	r := newRig(t, httpcache.Options{})
	app := func(text string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), aMinute)
			write(w, text)
		})
	}
	origin := func(text string) http.RoundTripper {
		return tripFunc(func(*http.Request) (*http.Response, error) { return freshResponse(strings.NewReader(text)), nil })
	}
	serve := func(h http.Handler) reply { return record(h, r.request(t.Context(), "GET", "/")) }
	trip := func(rt http.RoundTripper) reply { return readReply(rt.RoundTrip(r.request(t.Context(), "GET", "/"))) }

	r.wants(serve(r.cache.Handler(app("a"))), "200 MISS a")
	r.wants(trip(r.cache.Transport(origin("b"))), "200 MISS b")
	r.wants(serve(r.cache.Handler(app("c"))), "200 MISS c")
	r.wants(trip(r.cache.Transport(origin("d"))), "200 MISS d")
	r.wants(serve(r.cache.NamedHandler("1", app("e"))), "200 MISS e")
	r.wants(trip(r.cache.NamedTransport("1", origin("f"))), "200 MISS f")
	r.wants(serve(r.cache.NamedHandler("2", app("g"))), "200 MISS g")
	r.wants(serve(r.cache.NamedHandler("1", app("h"))), "200 HIT e")
	r.wants(trip(r.cache.NamedTransport("1", origin("i"))), "200 HIT f")
}

func TestAllOfTheURLIsInTheKey(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.open(httpcache.Options{})
		do := r.direct(r.numbered("Cache-Control: public, max-age=60"))
		for _, want := range []string{"MISS", "HIT"} {
			for _, c := range [][2]string{
				{"http://a.test/", "a.test"}, {"https://a.test/", "a.test"}, {"http://b.test/", "b.test"}, {"http://b.test/", "a.test"},
				{"http://a.test:81/", "a.test:81"}, {"http://ann@a.test/", "a.test"}, {"http://a.test/a/b", "a.test"}, {"http://a.test/a%2Fb", "a.test"},
			} {
				r.url = c[0]
				req := r.request(r.Context(), "GET", "")
				req.Host = c[1]
				r.equal(c[0]+" at "+c[1], do(req).Header.Get("X-Cache"), want)
			}
		}
	})
}

func TestHandlerBehindARewriteIsPurgedByThePublicURL(t *testing.T) {
	r := &rig{T: t, outer: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			http.StripPrefix(req.Header.Get("Strip"), next).ServeHTTP(w, req)
		})
	}}
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), aMinute)
		write(w, req.URL.Path)
	})
	r.wants(r.get("/a/b/c", "Strip: /a"), "200 MISS /b/c")
	r.wants(r.get("/a/b/c", "Strip: /a/b"), "200 MISS /c")
	r.wants(r.get("/a/b/c", "Strip: /a"), "200 HIT /b/c")
	r.equal("purged", r.purge(httpcache.Purge{URLs: []string{r.url + "/a/b/c"}}), 2)
}

func TestForwardingFieldsDoNotPoison(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute))
		r.wants(r.get("/", "X-Forwarded-Host: other.test"), "200 MISS 1")
		r.wants(r.get("/"), "200 MISS 2")
		r.wants(r.get("/", "Connection: Theme", "Theme: dark"), "200 PASS 3")
		r.wants(r.send("POST", "/", "X-Forwarded-Host: other.test"), "200 PASS 4")
		r.wants(r.get("/", "X-Forwarded-Host: other.test"), "200 MISS 5")
	})
}
