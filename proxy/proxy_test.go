package proxy

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/spec"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// What can only be seen or provoked from inside the process is tested here, and
// everything else in e2e.

// connect serves a proxy, which prepare may tamper with, in front of an origin
// whose pages have the given size. It returns a connection to it.
func connect(t testing.TB, size int, prepare func(*Proxy, *cache.Options)) net.Conn {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Vary", "Accept-Encoding, Accept-Language")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(strings.Repeat("x", size-1)+"$"))
	}))
	t.Cleanup(origin.Close)
	return connectTo(t, origin.URL, prepare)
}

func connectTo(t testing.TB, origin string, prepare func(*Proxy, *cache.Options)) net.Conn {
	cfg, err := config.Load([]string{"LARDER_UPSTREAM=" + origin, "LARDER_LISTEN=127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	p := newProxy(cfg, zerolog.Nop())
	p.useRules(nil)
	opts := p.cacheOptions()
	opts.Store.Poison = true
	prepare(p, &opts)
	if err := p.openCache(opts); err != nil {
		t.Fatal(err)
	}
	p.startPipeline()
	if err := p.listen(); err != nil {
		t.Fatal(err)
	}
	p.serve()
	t.Cleanup(func() {
		p.Shutdown(context.Background())
		p.Close()
	})
	c, err := net.Dial("tcp", p.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// withoutPorts returns a proxy in front of an origin in memory. prepare may change its cache's options.
func withoutPorts(cfg *config.Config, log zerolog.Logger, origin engine.Origin, prepare func(*cache.Options)) (*Proxy, error) {
	p := newProxy(cfg, log)
	p.useSpec(spec.Compile(cfg, cfg.Rules), func(string) engine.Origin { return origin })
	opts := p.cacheOptions()
	prepare(&opts)
	if err := p.openCache(opts); err != nil {
		return nil, err
	}
	p.startPipeline()
	return p, nil
}

func TestStartLeavesTheCollectorAlone(t *testing.T) {
	const limit = 2 << 30
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(limit))
	cfg, err := config.Load([]string{"LARDER_UPSTREAM=" + cannedOrigin(t, "max-age=60"), "LARDER_LISTEN=127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	p, err := Start(cfg, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	defer p.Shutdown(t.Context())
	c, err := net.Dial("tcp", p.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	roundTripper(t, c, browserRequest, 1<<10)()
	if got := debug.SetMemoryLimit(-1); got != limit {
		t.Errorf("the memory limit has become %d", got)
	}
}

// faultyFleet panics once: on a request's goroutine or on a fill's.
type faultyFleet struct {
	fleet.Fleet
	inRequest, inFill atomic.Bool
}

func (f *faultyFleet) Invalidate(purge.Purge) {
	if f.inRequest.Swap(false) {
		panic("a secret of the request's")
	}
}

func (f *faultyFleet) Claim(context.Context, fleet.Miss) (*store.Object, fleet.Lease) {
	if f.inFill.Swap(false) {
		panic("a secret of the fill's")
	}
	return nil, nil
}

func TestPanicCostsOneRequest(t *testing.T) {
	for method, want := range map[string]int{http.MethodDelete: http.StatusInternalServerError, http.MethodGet: http.StatusBadGateway} {
		faulty := &faultyFleet{}
		faulty.inFill.Store(method == http.MethodGet)
		faulty.inRequest.Store(method == http.MethodDelete)
		c := connect(t, 1, func(_ *Proxy, opts *cache.Options) {
			opts.Fleet = func(self fleet.Replica) (fleet.Fleet, error) {
				faulty.Fleet = fleet.Alone(self)
				return faulty, nil
			}
		})
		responses := bufio.NewReader(c)
		for _, want := range []int{want, http.StatusOK} {
			_, _ = io.WriteString(c, method+" / HTTP/1.1\r\nHost: a\r\n\r\n")
			res, err := http.ReadResponse(responses, nil)
			if err != nil {
				t.Fatal(err)
			}
			if body, _ := io.ReadAll(res.Body); res.StatusCode != want || bytes.Contains(body, []byte("secret")) {
				t.Errorf("got %d %q, want %d", res.StatusCode, body, want)
			}
		}
	}
}
