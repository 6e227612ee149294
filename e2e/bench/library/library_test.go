// Package library benchmarks a hit of package httpcache beside other HTTP caches for Go.
package library

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	gregjones "github.com/gregjones/httpcache"
	sandrolain "github.com/sandrolain/httpcache"

	"github.com/larder-cache/larder/proxy/httpcache"
)

// origin serves one cacheable body, and counts its requests.
type origin struct {
	body     []byte
	requests atomic.Int64
}

func (o *origin) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	o.requests.Add(1)
	w.Header().Set("Cache-Control", "public, max-age=3600")
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(len(o.body)))
	w.Header().Set("ETag", `"1"`)
	_, _ = w.Write(o.body)
}

// sink is a client's end of a response. It has room for just the expected body, so every cache
// copies each byte once, and none pays for a growing buffer.
type sink struct {
	header http.Header
	body   []byte
}

func (s *sink) Header() http.Header { return s.header }
func (*sink) WriteHeader(int)       {}

func (s *sink) Write(p []byte) (int, error) {
	s.body = append(s.body, p...)
	return len(p), nil
}

// readFrom reads to the end, since the other caches store a response only then.
func (s *sink) readFrom(body io.Reader) error {
	for len(s.body) < cap(s.body) {
		n, err := body.Read(s.body[len(s.body):cap(s.body)])
		s.body = s.body[:len(s.body)+n]
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return errors.New("the body is too long")
}

// get sends one request through a cache, and puts the response's header and body into the sink.
type get func(*sink) error

func throughTransport(b *testing.B, o *origin, transport http.RoundTripper) get {
	server := httptest.NewServer(o)
	b.Cleanup(server.Close)
	r, err := http.NewRequest(http.MethodGet, server.URL+"/products/7", nil)
	if err != nil {
		b.Fatal(err)
	}
	r.Header.Set("Accept", "*/*")
	return func(s *sink) error {
		res, err := transport.RoundTrip(r)
		if err != nil {
			return err
		}
		defer res.Body.Close()
		s.header = res.Header
		return s.readFrom(res.Body)
	}
}

func throughHandler(handler http.Handler) get {
	r := httptest.NewRequest(http.MethodGet, "/products/7", nil)
	r.Header.Set("Accept", "*/*")
	return func(s *sink) error {
		s.header = http.Header{} // as a server makes one for each response
		handler.ServeHTTP(s, r)
		return nil
	}
}

func newLarder(b *testing.B) *httpcache.Cache {
	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = c.Close() })
	return c
}

// subject is a cache with its defaults and its memory store.
type subject struct {
	name               string
	hitField, hitValue string
	start              func(*testing.B, *origin) get
}

var subjects = []subject{
	{"larder-transport", "X-Cache", "HIT", func(b *testing.B, o *origin) get {
		return throughTransport(b, o, newLarder(b).Transport(nil))
	}},
	{"gregjones", gregjones.XFromCache, "1", func(b *testing.B, o *origin) get {
		return throughTransport(b, o, gregjones.NewMemoryCacheTransport())
	}},
	{"sandrolain", sandrolain.XFromCache, "1", func(b *testing.B, o *origin) get {
		return throughTransport(b, o, sandrolain.NewMemoryCacheTransport())
	}},
	{"larder-handler", "X-Cache", "HIT", func(b *testing.B, o *origin) get {
		return throughHandler(newLarder(b).Handler(o))
	}},
}

// measure stores a body of the given size, and times the requests that follow. It fails unless each
// of those is a hit with the whole body.
func (sub subject) measure(b *testing.B, size int) {
	b.ReportAllocs()
	o := &origin{body: bytes.Repeat([]byte("0123456789abcdef"), size/16)}
	get, s := sub.start(b, o), &sink{body: make([]byte, 0, size+1)}
	if err := get(s); err != nil {
		b.Fatal(err)
	}
	clear(s.body)
	for b.Loop() {
		s.body = s.body[:0]
		if err := get(s); err != nil || len(s.body) != size || s.header.Get(sub.hitField) != sub.hitValue {
			b.Fatalf("not a hit of %d bytes: %d bytes, header %v, error %v", size, len(s.body), s.header, err)
		}
	}
	if n := o.requests.Load(); n != 1 {
		b.Errorf("the origin has had %d requests", n)
	}
	if !bytes.Equal(s.body, o.body) {
		b.Error("a hit has another body than the origin sent")
	}
}

// BenchmarkHit reads one stored response again and again, on one goroutine.
func BenchmarkHit(b *testing.B) {
	for _, size := range []int{1 << 10, 64 << 10, 1 << 20} {
		for _, sub := range subjects {
			b.Run(fmt.Sprintf("%dKiB/%s", size>>10, sub.name), func(b *testing.B) { sub.measure(b, size) })
		}
	}
}
