package respond

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

var now = time.Unix(1_700_000_000, 0)

const (
	key      = "http://a.test/"
	alphabet = "abcdefghijklmnopqrstuvwxyz"
)

func header(fields ...string) (h message.Header) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h = append(h, message.Field{Name: name, Value: value})
	}
	return h
}

// text returns fields on one line, separated by bars.
func text(h message.Header) string {
	return strings.ReplaceAll(strings.TrimSuffix(string(h.AppendTo(nil)), "\r\n"), "\r\n", " | ")
}

func newPlan(method string, fields ...string) *engine.Plan {
	h := header(fields...)
	return &engine.Plan{
		Request: &message.Request{Method: method, Scheme: "http", Host: "a.test", Target: "/", Header: h}, Arrived: now,
		Key: key, Target: "/", Header: h, Conditional: slices.ContainsFunc(h, rfc9111.IsCondition), Policy: &rfc9111.Policy{},
	}
}

// client is a Client that keeps what it is sent.
type client struct {
	method   string
	left     bool  // its context has ended
	failure  error // what Send returns
	delivery Delivery

	calls          []string
	status         int
	length         int64
	header         message.Header
	extra, trailer string
	content        bytes.Buffer
	err            error // of reading a body
}

func (c *client) Inform(*message.Response) {}

func (c *client) WillWait() context.Context {
	if !c.left {
		return context.Background()
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func (c *client) Send(head message.Head, extra message.Header, content message.Content) error {
	c.keep("Send", head.Response(), extra)
	for c.method != http.MethodHead && int64(c.content.Len()) < content.Len() {
		c.content.Write(content.At(int64(c.content.Len())))
	}
	return c.failure
}

func (c *client) Stream(res *message.Response, extra message.Header) (sent int64, err error) {
	c.keep("Stream", res, extra)
	if res.Body != nil && c.method != http.MethodHead {
		sent, c.err = io.Copy(&c.content, res.Body)
		c.trailer = text(res.Body.Trailer())
	}
	return sent, c.err
}

func (c *client) keep(call string, res *message.Response, extra message.Header) {
	c.calls, c.status, c.length, c.header, c.extra = append(c.calls, call), res.Status, res.Length, message.NewHead(&message.Response{Status: 200, Header: res.Header, Length: message.Unknown}).Response().Header, text(extra)
}

// cache is a store with small chunks, which are overwritten once they are released.
type cache struct {
	*store.Store
	t          *testing.T
	compressor *Compressor
}

// newCache returns a cache that fails the test unless every pin is released by its end.
func newCache(t *testing.T, chunkSize int64, codings ...string) *cache {
	t.Helper()
	s := store.New(store.Options{Budget: 8 << 20, MaxObject: 1 << 20, Now: func() time.Time { return now }, ChunkSize: chunkSize, Poison: true})
	t.Cleanup(func() {
		s.Purge(purge.Everything())
		if stats := s.Stats(); stats.InFlight != 0 || stats.Entries != 0 {
			t.Errorf("%d bytes are still pinned, and %d entries stored", stats.InFlight, stats.Entries)
		}
	})
	return &cache{s, t, NewCompressor(s, codings, func(err *cachecore.PanicError) { t.Error(err) })}
}

// object returns a 200 that is 12.5 seconds into a lifetime of a minute. It is pinned
// until the test ends.
func (c *cache) object(content string, fields ...string) *store.Object {
	res := &message.Response{Status: 200, Header: header(fields...), Length: int64(len(content))}
	o := &store.Object{
		Key: key, Body: c.Memory().Copy([]byte(content)), Born: now.Add(-12500 * time.Millisecond).UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: time.Minute}, Extra: &store.Extra{}, Compressible: store.Compressible(res),
	}
	o.SetHead(res)
	c.t.Cleanup(o.Release)
	return o
}

func (c *cache) put(o *store.Object) *store.Object {
	c.t.Helper()
	if reason := c.Put(o, c.Log().Position(), nil); reason != vocab.None {
		c.t.Fatalf("not stored: %s", reason)
	}
	return o
}

func hit(o *store.Object) engine.Result { return engine.Result{Outcome: vocab.Hit, Object: o.Pin()} }

// answer responds to a new client, and closes the result.
func (c *cache) answer(plan *engine.Plan, result engine.Result) *client {
	return c.answerTo(new(client), plan, result)
}

func (c *cache) answerTo(to *client, plan *engine.Plan, result engine.Result) *client {
	defer result.Close()
	result.Time, to.method = now, plan.Request.Method
	responder := &Responder{Compressor: c.compressor}
	defer responder.Close()
	to.delivery = responder.Prepare(to, plan, &result).SendTo(to)
	return to
}
