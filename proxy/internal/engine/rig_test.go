package engine

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const (
	chunk = 1 << 10
	fresh = "Cache-Control: max-age=60\n"
)

// rig is an engine whose origin is the test: each fetch waits to be answered.
type rig struct {
	*Engine
	t       *testing.T
	fetches chan *fetch
}

type fetch struct {
	*message.Request
	ctx    context.Context //nolint:containedctx // a test checks that it ends
	answer chan *message.Response
}

// run runs a scenario in a bubble, and checks that it leaves nothing pinned.
func run(t *testing.T, scenario func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		s := store.New(store.Options{Budget: 256 * chunk, MaxObject: 64 * chunk, ChunkSize: chunk, Now: time.Now, Poison: true})
		r := &rig{t: t, fetches: make(chan *fetch, 100)}
		r.Engine = New(t.Context(), Options{
			Store: s, Order: fetchorder.NewTable(), Fleet: fleet.Alone(fleet.Replica{Purge: s.Purge}), Observer: r, Now: time.Now,
			Log: slog.New(slog.DiscardHandler), MaxWaiters: 50, UpstreamTimeout: time.Minute,
		})
		scenario(r)
		r.expectFetches(0)
		s.Purge(purge.Everything())
		equal(t, "bytes at rest", s.Stats().Bytes+s.Memory().Promised()+s.Memory().Used(), 0)
	})
}

func (*rig) Fetched(FetchReport)            {}
func (*rig) NotStored(vocab.Reason, string) {}
func (*rig) Invalidated()                   {}

func (r *rig) Do(ctx context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	f := &fetch{req.Clone(), ctx, make(chan *message.Response, 1)}
	r.fetches <- f
	select {
	case res := <-f.answer:
		return res, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// expectFetches lets everything run until it blocks, and returns the new fetches.
func (r *rig) expectFetches(n int) (fetches []*fetch) {
	r.t.Helper()
	synctest.Wait()
	equal(r.t, "new fetches", len(r.fetches), n)
	for range n {
		fetches = append(fetches, <-r.fetches)
	}
	return fetches
}

func (r *rig) fetch() *fetch {
	r.t.Helper()
	return r.expectFetches(1)[0]
}

func header(lines string) message.Header {
	h, err := message.ParseHeader(lines)
	if err != nil {
		panic(err)
	}
	return h
}

func (f *fetch) reply(status int, fields, content string) {
	res := &message.Response{Status: status, Header: header(fields), Length: int64(len(content))}
	if content != "" {
		res.Body = message.Bytes([]byte(content), nil)
	}
	f.answer <- res
}

// stream answers 200 with a body that the test writes and closes.
func (f *fetch) stream(fields string, length int64) *io.PipeWriter {
	body, w := io.Pipe()
	context.AfterFunc(f.ctx, func() { _ = body.Close() })
	f.answer <- &message.Response{Status: 200, Header: header(fields), Length: length, Body: pipeBody{body}}
	return w
}

type pipeBody struct{ *io.PipeReader }

func (pipeBody) Ready() bool             { return false }
func (pipeBody) Trailer() message.Header { return nil }

// client is a Caller whose request runs in the background.
type client struct {
	t     *testing.T
	ctx   context.Context //nolint:containedctx // it is what Context returns
	leave context.CancelFunc
	got   chan string
}

func (c *client) WillWait() context.Context { return c.ctx }
func (*client) Inform(*message.Response)    {}

func (r *rig) plan(method, target, fields string) *Plan {
	req := &message.Request{Method: method, Scheme: "http", Host: "a", Target: target, Header: header(fields)}
	p := &Plan{
		Request: req, Arrived: time.Now(), Origin: r, Key: "http://a" + target, Target: target, Header: req.Header,
		Policy:      &rfc9111.Policy{NegativeTTL: 5 * time.Second, IfError: time.Hour},
		Conditional: slices.ContainsFunc(req.Header, rfc9111.IsCondition),
		SelectURL:   func(host, target string) []purge.Selector { return []purge.Selector{{Host: host, Target: target}} },
	}
	if req.Header.Has("Cookie") {
		p.Audience = rfc9111.WithCookie
	}
	if req.Header.Has("Authorization") {
		p.Audience = rfc9111.Authorized
	}
	if !req.Safe() {
		p.Bypass = vocab.Method
	}
	return p
}

// ask starts a request, and returns once it has its result or is blocked.
func (r *rig) ask(plan *Plan) *client {
	c := &client{t: r.t, got: make(chan string, 1)}
	c.ctx, c.leave = context.WithCancel(r.t.Context())
	go func() {
		result := r.Resolve(c, plan)
		summary := summarise(&result)
		result.Close()
		c.got <- summary
	}()
	synctest.Wait()
	return c
}

func (r *rig) get(target, fields string) *client { return r.ask(r.plan("GET", target, fields)) }

// summarise reads a result into a line such as "pass/private 200 content".
func summarise(result *Result) string {
	line, res := strings.TrimSuffix(fmt.Sprint(result.Outcome, "/", result.Reason), "/"), result.Response
	if result.Abandoned() {
		return line + " abandoned"
	}
	if o := result.Object; res == nil {
		res = &message.Response{Status: int(o.Status), Body: o.Open(rfc9111.Span{Length: o.Body.Len()})}
		defer res.Close()
	}
	line += fmt.Sprint(" ", res.Status)
	if res.Body == nil {
		return line
	}
	content, err := io.ReadAll(res.Body)
	line = strings.TrimSpace(line + " " + string(content))
	if err != nil {
		line += " broken"
	}
	return line
}

func (c *client) expect(want string) {
	c.t.Helper()
	synctest.Wait()
	select {
	case got := <-c.got:
		equal(c.t, "result", got, want)
	default:
		c.t.Fatalf("the request is still waiting, and should have %.80q", want)
	}
}

// store has the engine store a response.
func (r *rig) store(target, fields, content string) {
	r.t.Helper()
	c := r.get(target, "")
	r.fetch().reply(200, fields, content)
	c.expect("miss 200 " + content)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %.200s, want %.200s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}
