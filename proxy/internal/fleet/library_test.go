package fleet_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/proxy/httpcache"
	"github.com/larder-cache/larder/proxy/httpcache/peers"
	"github.com/larder-cache/larder/proxy/httpcache/redis"
)

// These tests use the fleet as a program does: through httpcache and its two subpackages alone.

// service is three copies of a program, each with a cache in front of the same application.
type service struct {
	t       *testing.T
	caches  []*httpcache.Cache
	clients []http.RoundTripper // one for each cache
	loads   atomic.Int64
	hold    sync.RWMutex // while a test has it locked, the application does not answer
}

// ServeHTTP is the application. A body has the user's name and the number of the load.
func (s *service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n := s.loads.Add(1)
	s.hold.RLock()
	defer s.hold.RUnlock()
	w.Header().Set("Cache-Control", "max-age=600")
	w.Header().Set("Surrogate-Key", "pages")
	_, _ = fmt.Fprint(w, userOf(r), " ", n)
}

// userOf reads a field that the cache does not take for a credential.
func userOf(r *http.Request) string { return r.Header.Get("Tenant") }

// inProcess is a RoundTripper that calls a handler.
type inProcess struct{ http.Handler }

func (h inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	h.ServeHTTP(recorder, r)
	return recorder.Result(), nil
}

// form puts a cache in front of an application.
type form func(*httpcache.Cache, http.Handler) http.RoundTripper

var forms = map[string]form{
	"Handler":   func(c *httpcache.Cache, app http.Handler) http.RoundTripper { return inProcess{c.Handler(app)} },
	"Transport": func(c *httpcache.Cache, app http.Handler) http.RoundTripper { return c.Transport(inProcess{app}) },
}

func threePeers(*testing.T) (fleets []httpcache.Fleet) {
	listeners := []net.Listener{listen(), listen(), listen()}
	opts := peers.Options{Namespace: "shop", Secret: secret, Timeout: patient.Timeout}
	for _, l := range listeners {
		opts.Peers = append(opts.Peers, l.Addr().String())
	}
	for _, opts.Listener = range listeners {
		fleets = append(fleets, peers.New(opts))
	}
	return fleets
}

func threeOnRedis(t *testing.T) []httpcache.Fleet {
	address := startRedis(t, "--user", "default", "off", "--user", "shop", "on", ">"+secret, "~*", "&*", "+@all")
	fleet := redis.New(redis.Options{
		Namespace: "shop", Addresses: []string{address}, Username: "shop", Password: secret, DB: 2, Timeout: patient.Timeout,
	})
	return []httpcache.Fleet{fleet, fleet, fleet}
}

// eachService runs a test with each kind of fleet and in each form. It then closes the caches,
// and checks that they have left no goroutine.
func eachService(t *testing.T, test func(*testing.T, *service)) {
	for kind, newFleets := range map[string]func(*testing.T) []httpcache.Fleet{"peers": threePeers, "redis": threeOnRedis} {
		for name, wrap := range forms {
			t.Run(kind+"/"+name, func(t *testing.T) {
				fleets := newFleets(t)
				before := runtime.NumGoroutine()
				s := startService(t, fleets, wrap)
				test(t, s)
				s.close()
				expectNoGoroutines(t, before)
			})
		}
	}
}

func startService(t *testing.T, fleets []httpcache.Fleet, wrap form) *service {
	s := &service{t: t, caches: make([]*httpcache.Cache, len(fleets))}
	var starting sync.WaitGroup
	for i, fleet := range fleets {
		starting.Go(func() { s.caches[i] = must(httpcache.New(httpcache.Options{Fleet: fleet, Partition: userOf})) })
	}
	starting.Wait()
	t.Cleanup(s.close)
	for _, c := range s.caches {
		s.clients = append(s.clients, wrap(c, s))
		eventually(t, "the caches see each other", func() bool { return c.Stats().FleetMembers == len(fleets) })
	}
	return s
}

func (s *service) close() {
	for _, c := range s.caches {
		if err := c.Close(); err != nil {
			s.t.Error(err)
		}
	}
}

func (s *service) expect(client http.RoundTripper, user, path, want string) {
	s.t.Helper()
	r := must(http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://shop.test"+path, nil))
	r.Header.Set("Tenant", user)
	res := must(client.RoundTrip(r))
	defer res.Body.Close()
	if got := string(must(io.ReadAll(res.Body))); got != want {
		s.t.Errorf("%s gets %q for %s, want %q (%s)", user, got, path, want, res.Header.Get("Cache-Status"))
	}
}

func (s *service) expectEverywhere(user, path, want string) {
	s.t.Helper()
	for _, client := range s.clients {
		s.expect(client, user, path, want)
	}
}

func TestLibraryLoadsAURLOnceBetweenCaches(t *testing.T) {
	eachService(t, func(_ *testing.T, s *service) {
		for i := range 12 { // Among peers, the URLs have different owners.
			s.expect(s.clients[i%3], "ann", fmt.Sprint("/", i), fmt.Sprint("ann ", i+1))
			s.expectEverywhere("ann", fmt.Sprint("/", i), fmt.Sprint("ann ", i+1))
		}
	})
}

func TestLibraryCollapsesConcurrentMissesOfAllCaches(t *testing.T) {
	eachService(t, func(t *testing.T, s *service) {
		const each = 5
		var requests sync.WaitGroup
		defer requests.Wait()
		s.hold.Lock()
		defer s.hold.Unlock()
		for i := range each * len(s.clients) {
			requests.Go(func() { s.expect(s.clients[i/each], "ann", "/", "ann 1") })
		}
		for _, c := range s.caches {
			eventually(t, "every request waits", func() bool { return c.Stats().Waiting == each })
		}
	})
}

func TestLibraryPurgeReachesAllCachesAndPartitions(t *testing.T) {
	eachService(t, func(t *testing.T, s *service) {
		s.expectEverywhere("ann", "/page", "ann 1")
		s.expectEverywhere("bob", "/page", "bob 2")
		for i, purge := range []httpcache.Purge{
			{URLs: []string{"http://shop.test/page"}}, {Prefixes: []string{"/pa"}}, {Tags: []string{"pages"}}, {All: true},
		} {
			if purged, err := s.caches[i%3].Purge(t.Context(), purge); purged != 2 || err != nil {
				t.Errorf("%+v has purged %d: %v", purge, purged, err)
			}
			s.expectEverywhere("ann", "/page", fmt.Sprint("ann ", 2*i+3))
			s.expectEverywhere("bob", "/page", fmt.Sprint("bob ", 2*i+4))
		}
	})
}

func TestLibraryWriteInvalidatesAllCaches(t *testing.T) {
	eachService(t, func(t *testing.T, s *service) {
		s.expectEverywhere("ann", "/page", "ann 1")
		write := must(http.NewRequestWithContext(t.Context(), http.MethodPut, "http://shop.test/page", strings.NewReader("new")))
		_ = must(s.clients[0].RoundTrip(write)).Body.Close()
		for _, c := range s.caches {
			eventually(t, "the page is gone", func() bool { return !must(c.Explain("/page")).Cached })
		}
		s.expectEverywhere("ann", "/page", "ann 3")
	})
}

func TestLibraryKeepsPartitionsAndWrappersApartInAFleet(t *testing.T) {
	eachService(t, func(_ *testing.T, s *service) {
		users := []string{"ann", "bob", ""}
		for i, user := range users {
			s.expect(s.clients[i], user, "/", fmt.Sprint(user, " ", i+1))
		}
		for i, user := range users {
			s.expectEverywhere(user, "/", fmt.Sprint(user, " ", i+1))
		}
		s.expect(forms["Handler"](s.caches[1], s), "ann", "/", "ann 4")
		s.expect(forms["Transport"](s.caches[2], s), "ann", "/", "ann 5")
	})
}

func TestLibraryRefusesAnInvalidFleetAndLeavesNoGoroutine(t *testing.T) {
	for want, fleet := range map[string]httpcache.Fleet{
		"httpcache: the peers' secret has 5 characters": peers.New(peers.Options{Namespace: "shop", Secret: "short"}),
		"httpcache: a fleet on Redis needs the server":  redis.New(redis.Options{Namespace: "shop"}),
	} {
		before := runtime.NumGoroutine()
		c, err := httpcache.New(httpcache.Options{Fleet: fleet, DiskDir: t.TempDir(), DiskSize: 8 << 20})
		if c != nil || err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		expectNoGoroutines(t, before)
	}
}
