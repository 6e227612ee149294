package proxy

import (
	"bytes"
	"net"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/cache"
)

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
		get := roundTripper(t, connect(t, size, func(*Proxy, *cache.Options) {}), browserRequest, size)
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
	get := roundTripper(t, connect(t, 1<<10, func(p *Proxy, _ *cache.Options) { p.useRules([]config.Rule{rule}) }), strings.Replace(browserRequest, "Shop", "shop", 1), 1<<10)
	get()
	if n := testing.AllocsPerRun(200, func() { get() }); n != 0 || !bytes.Contains(get(), []byte("X-A: 1\r\nContent-Length: 1024\r\nAge:")) {
		t.Errorf("a hit makes %v allocations:\n%.400s", n, get())
	}
}

func BenchmarkHit(b *testing.B) {
	get := roundTripper(b, connect(b, 1<<10, func(*Proxy, *cache.Options) {}), browserRequest, 1<<10)
	for b.ReportAllocs(); b.Loop(); {
		get()
	}
}

// cannedOrigin answers every request with the same 1 KiB, and allocates nothing for it.
func cannedOrigin(t testing.TB, cacheControl string) (url string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	response := []byte("HTTP/1.1 200 OK\r\nServer: nginx\r\nDate: " + time.Now().UTC().Format(http.TimeFormat) +
		"\r\nContent-Type: image/png\r\nContent-Length: 1024\r\nConnection: keep-alive\r\nETag: \"1\"\r\nCache-Control: " + cacheControl +
		"\r\n\r\n" + strings.Repeat("x", 1023) + "$")
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() {
				defer c.Close()
				for request := make([]byte, 4096); ; {
					if _, err := c.Read(request); err != nil {
						return
					}
					_, _ = c.Write(response)
				}
			}()
		}
	}()
	return "http://" + l.Addr().String()
}

// exchanger returns a function that sends a request, with the next number for each
// 00000000 in it, and returns the answer, without allocating.
func exchanger(t testing.TB, cacheControl, request string) func() []byte {
	c := connectTo(t, cannedOrigin(t, cacheControl), func(p *Proxy, opts *cache.Options) { p.advisor, opts.OnResponse = nil, nil }) // under load it takes a sample
	out, in, number := []byte(request), make([]byte, 4096), int64(10_000_000)
	return func() []byte {
		if at := strings.Index(request, "00000000"); at >= 0 {
			number++
			strconv.AppendInt(out[:at], number, 10)
		}
		_, writeErr := c.Write(out)
		n, err := c.Read(in)
		if writeErr != nil || err != nil {
			t.Fatal(writeErr, err)
		}
		return in[:n]
	}
}

var otherPaths = []struct {
	name, cacheControl, request, answer string
	allocations                         float64
}{
	{"304", "max-age=60", "GET / HTTP/1.1\r\nHost: a\r\nIf-None-Match: \"1\"\r\n\r\n", "HTTP/1.1 304", 0},
	{"pass", "no-store", "GET / HTTP/1.1\r\nHost: a\r\n\r\n", "X-Cache: PASS", 3},
	{"miss", "max-age=60", "GET /?00000000 HTTP/1.1\r\nHost: a\r\n\r\n", "X-Cache: MISS", 11},
}

func TestOtherPathsAllocateLittle(t *testing.T) {
	skipUnderRace(t)
	for _, path := range otherPaths {
		get := exchanger(t, path.cacheControl, path.request)
		get()
		if n := testing.AllocsPerRun(2000, func() { get() }); n > path.allocations || !bytes.Contains(get(), []byte(path.answer)) {
			t.Errorf("a %s makes %v allocations:\n%.400s", path.name, n, get())
		}
	}
}

func BenchmarkOtherPaths(b *testing.B) {
	for _, path := range otherPaths {
		b.Run(path.name, func(b *testing.B) {
			get := exchanger(b, path.cacheControl, path.request)
			for b.ReportAllocs(); b.Loop(); {
				get()
			}
		})
	}
}
