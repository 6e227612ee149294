// Package pipeline is the path of a request through the proxy:
//
//	listen -> route -> filters -> cache -> observers
//
// A client's request, an ESI fragment and what the listener refuses all take it.
package pipeline

import (
	"cmp"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/tracing"
)

// Options are the parts of a Pipeline.
type Options struct {
	Cache  *cache.Cache
	Routes *atomic.Pointer[route.Table]
	AltSvc func(*message.Request) string // nil for none
	Noisy  zerolog.Logger                // for what could happen on every request

	// These only look on. Each may be nil.
	Advisor   *advice.Advisor
	Tracer    *tracing.Tracer
	AccessLog *zerolog.Logger
}

// Pipeline implements listen.Handler and respond.Fragments.
type Pipeline struct {
	opts      Options
	exchanges sync.Pool
}

// New returns a Pipeline.
func New(opts Options) *Pipeline {
	p := &Pipeline{opts: opts}
	p.exchanges.New = func() any { return &exchange{Options: &p.opts, answer: opts.Cache.NewAnswer(p)} }
	return p
}

// Serve answers a client's request.
func (p *Pipeline) Serve(client listen.Client, req *message.Request) {
	x := p.begin(client, req)
	defer p.end(x)
	x.findRoute()
	x.resolve()
	x.send(client)
}

// Refuse answers what the listener could not accept as a request.
func (p *Pipeline) Refuse(client listen.Client, status int, cause string) {
	x := p.begin(client, new(message.Request))
	defer p.end(x)
	x.route = route.Refusing(status, cause)
	x.resolve()
	x.send(client)
}

// Include answers the request for a fragment, which goes to its page in place of a client.
func (p *Pipeline) Include(caller engine.Caller, page *message.Request, base, src string, use func(*engine.Plan, *engine.Result) int64) error {
	req, err := route.FragmentRequest(page, base, src)
	if err != nil {
		return err
	}
	x := p.begin(caller, req)
	defer p.end(x)
	x.findRoute()
	x.resolve()
	if !x.resolved {
		return respond.ErrNotStored
	}
	x.sent.Status = cmp.Or(x.answer.Result.Status(), statusClientLeft)
	x.sent.Bytes = use(&x.answer.Plan, &x.answer.Result)
	return nil
}

// Failed reports why a page did not get a fragment.
func (p *Pipeline) Failed(page *message.Request, src string, cause error) {
	p.opts.Noisy.Warn().Err(cause).Str("path", message.PathOf(page.Target)).Str("fragment", message.PathOf(src)).Msg("an ESI include failed")
}

func (p *Pipeline) begin(caller engine.Caller, req *message.Request) *exchange {
	x := p.exchanges.Get().(*exchange)
	x.answer.Begin(req)
	x.Exchange.Cache, x.Caller, x.Request, x.Arrived = p.opts.Cache, caller, req, x.answer.Arrived
	return x
}

// end also runs after a panic.
func (p *Pipeline) end(x *exchange) {
	x.observe(x.answer.Finish(x.sent))
	x.answer.Close()
	x.progress = progress{}
	p.exchanges.Put(x)
}
