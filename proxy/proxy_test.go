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
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// What can only be seen or provoked from inside the process is tested here, and
// everything else in e2e.

// connect serves a proxy, which prepare may tamper with, in front of an origin
// whose pages have the given size. It returns a connection to it.
func connect(t testing.TB, size int, prepare func(*Proxy)) net.Conn {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Vary", "Accept-Encoding, Accept-Language")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(strings.Repeat("x", size-1)+"$"))
	}))
	t.Cleanup(origin.Close)
	cfg, err := config.Load([]string{"LARDER_UPSTREAM=" + origin.URL, "LARDER_LISTEN=127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	p := newProxy(cfg, zerolog.Nop(), store.Options{})
	p.useRules(nil)
	prepare(p)
	p.startEngine()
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

const browserRequest = "GET /page?id=1 HTTP/1.1\r\nHost: Shop.example\r\nConnection: keep-alive\r\n" +
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36\r\n" +
	"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8\r\n" +
	"Accept-Encoding: gzip, deflate, br, zstd\r\nAccept-Language: en-GB,en;q=0.9,de;q=0.8\r\nCache-Control: max-age=0\r\n" +
	"Sec-Fetch-Site: same-origin\r\nSec-Fetch-Mode: navigate\r\nSec-Fetch-Dest: document\r\nReferer: https://shop.example/\r\n" +
	"Cookie: _ga=GA1.1.1234567890.1700000000; consent=yes\r\nX-Forwarded-For: 203.0.113.9\r\nX-Forwarded-Proto: https\r\n\r\n"

// roundTripper returns a function that sends a request and reads to the end of
// the page, without allocating.
func roundTripper(t testing.TB, c net.Conn, request string, size int) func() []byte {
	out, in := []byte(request), make([]byte, size+4096)
	return func() []byte {
		_, err := c.Write(out)
		n := 0
		for err == nil && (n == 0 || in[n-1] != '$') {
			var more int
			more, err = c.Read(in[n:])
			n += more
		}
		if err != nil {
			t.Fatal(err)
		}
		return in[:n]
	}
}

func skipUnderRace(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector makes pools drop what they hold")
	}
}

func TestHitAllocatesNothing(t *testing.T) {
	skipUnderRace(t)
	for _, size := range []int{1 << 10, 16 << 10, 1 << 20} {
		get := roundTripper(t, connect(t, size, func(*Proxy) {}), browserRequest, size)
		get()
		// This counts the whole process: parsing, routing, the store, the counters and the write.
		if n := testing.AllocsPerRun(200, func() { get() }); n != 0 || !bytes.Contains(get(), []byte("X-Cache: HIT")) {
			t.Errorf("a hit of %d bytes makes %v allocations:\n%.400s", size, n, get())
		}
	}
}

func TestHitUnderRulesAllocatesNothing(t *testing.T) {
	skipUnderRace(t)
	rule := config.Rule{ID: "1", ResponseHeaders: config.HeaderRules{Set: map[string]string{"X-A": "1"}, Remove: config.List{"x-cache"}}}
	rule.Key.DropQuery, rule.Key.IgnoreCookies = config.List{"id"}, config.List{"*"}
	get := roundTripper(t, connect(t, 1<<10, func(p *Proxy) { p.useRules([]config.Rule{rule}) }), strings.Replace(browserRequest, "Shop", "shop", 1), 1<<10)
	get()
	if n := testing.AllocsPerRun(200, func() { get() }); n != 0 || !bytes.Contains(get(), []byte("X-A: 1\r\nContent-Length: 1024\r\nAge:")) {
		t.Errorf("a hit makes %v allocations:\n%.400s", n, get())
	}
}

func BenchmarkHit(b *testing.B) {
	get := roundTripper(b, connect(b, 1<<10, func(*Proxy) {}), browserRequest, 1<<10)
	for b.ReportAllocs(); b.Loop(); {
		get()
	}
}

// BenchmarkMiss is for what a miss allocates, without sockets.
func BenchmarkMiss(b *testing.B) {
	tr := &trace{sizes: map[string]int64{}}
	p := tr.newProxy(b, 16<<20, 1<<20)
	req := &message.Request{Method: "GET", Scheme: "http", Host: "a.test", Version: "1.1"}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		req.Target = "/" + strconv.Itoa(i)
		clear(tr.sizes)
		tr.sizes[req.Target] = 1 << 10
		handler{p}.Serve(sink{}, req)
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
		c := connect(t, 1, func(p *Proxy) { faulty.Fleet, p.fleet = p.fleet, faulty })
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
