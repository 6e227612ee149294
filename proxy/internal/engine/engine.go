// Package engine turns a Plan into a Result: it looks a request up, joins or starts
// a fill, judges the upstream's response and stores it. It knows no client and no
// socket.
//
// A request's side is the loop in Resolve, whose states are in lookup.go,
// join.go, wait.go, share.go, pass.go and slices.go. The fetch's side is a fill, which
// starts in fill.go, asks the upstream in revalidate.go and ends in storage.go.
package engine

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/slicer"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Origin is the engine's way to the upstream, which is the application behind Larder.
type Origin interface {
	// Do sends req and returns the response once its header has arrived. The caller
	// closes the response; until then, ctx ending aborts it. Do does not change req,
	// and does not use its text after returning.
	Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error)
}

// Rebinder is a response's Body that can outlast the context of its request. A fill that takes
// such a response over from a hit-for-miss goes on when its caller leaves.
type Rebinder interface {
	// Rebind has the body end with ctx instead.
	Rebind(ctx context.Context)
}

// Caller is whoever waits for a Result. A hit in memory calls neither method, unless its body
// lies in slices.
type Caller interface {
	// WillWait comes before any wait, and returns a context that ends when the caller has gone.
	WillWait() context.Context
	// Inform takes a 1xx response.
	Inform(res *message.Response)
}

// Observer is told what happens apart from any one Result.
type Observer interface {
	// Fetched reports a request to an Origin.
	Fetched(FetchReport)
	// NotStored counts a reason for not storing a response. The engine calls it for
	// those that come too late to be a Result's Reason.
	NotStored(reason vocab.Reason, target string)
	// Invalidated reports that an unsafe request has caused a purge.
	Invalidated()
}

// FetchReport is how a request to an Origin has ended. It is lent to the Observer.
type FetchReport struct {
	Target   string
	Took     time.Duration
	Response *message.Response // as the upstream sent it; nil if it did not
	// These say why it did not.
	Failure vocab.Reason
	Err     error
}

// Options configure an Engine.
type Options struct {
	Store    *store.Store
	Fleet    fleet.Fleet
	Order    *fetchorder.Table
	Observer Observer
	Now      func() time.Time // the clock by which responses age
	Log      *slog.Logger     // for what could happen on every request
	OnPanic  func(*cachecore.PanicError)

	ForgetsFailures bool          // an error of an Origin's makes no negative entry, though a 5xx does
	Compresses      bool          // stored text is offered in codings, for which it has to be whole
	ForwardTags     bool          // leave the tag fields in responses, for a cache in front
	MaxWaiters      int           // at one fill, beside its leader
	UpstreamTimeout time.Duration // for each part of a body that is being stored
}

// Engine is the cache's logic. It is safe for concurrent use.
type Engine struct {
	Options
	life context.Context //nolint:containedctx // fills belong to the engine, not to a request

	fills        cachecore.Group[string, *fill]
	spareFills   chan *fill
	slicer       *slicer.Slicer
	waiting      atomic.Int64
	transactions sync.Pool
}

// New returns an Engine whose fills are cancelled when life ends.
func New(life context.Context, opts Options) *Engine {
	e := &Engine{Options: opts, life: life, spareFills: make(chan *fill, spareFills)}
	e.slicer = slicer.New(life, slicer.Options{Store: opts.Store, Timeout: opts.UpstreamTimeout, OnChange: e.noteChange, OnPanic: opts.OnPanic})
	e.fills.OnPanic, e.fills.OnEnd = opts.OnPanic, (*fill).release
	e.transactions.New = func() any {
		t := &transaction{engine: e}
		t.informer = t.inform
		return t
	}
	return e
}

// Waiting is the number of requests at a fill that has no outcome yet.
func (e *Engine) Waiting() int64 { return e.waiting.Load() }

// Wait returns when no fetch is running in the background. It comes after the engine's life has ended.
func (e *Engine) Wait() {
	e.fills.Wait()
	e.slicer.Close()
}

// state is a step of a transaction. Each has a method of the same name, which
// returns the next.
type state uint8

const (
	lookUp     state = iota // answer from the store if it has something usable
	miss                    // decide how to get the response from the upstream
	join                    // become a waiter at a fill, starting one if need be
	wait                    // wait for that fill's outcome
	share                   // take the fill's response, if it suits this request
	takeOver                // as the fill's leader, take a response that nobody else gets
	hitForMiss              // pass, since earlier responses could not be shared, and see if this one can
	pass                    // send the request upstream as it is
	readSlices              // open the part of a body in slices that the request asks for
	done
)

// ResolveStored is Resolve for a request that the store can answer at once. For any
// other it returns false.
func (e *Engine) ResolveStored(plan *Plan) (Result, bool) {
	t := e.begin(nil, plan)
	defer t.end()
	stored := plan.Bypass == vocab.None && t.lookUp() == done
	if !stored || t.result.Response != nil {
		t.result.Close()
		return Result{}, false
	}
	return t.result, true
}

// Resolve gets the answer to a request. The caller must close the result, and keep
// the plan as it is until then.
func (e *Engine) Resolve(caller Caller, plan *Plan) Result {
	t := e.begin(caller, plan)
	defer t.end()
	next := lookUp
	if plan.Bypass != vocab.None {
		next = t.passFor(plan.Bypass)
	}
	for next != done {
		switch next {
		case lookUp:
			next = t.lookUp()
		case miss:
			next = t.miss()
		case join:
			next = t.join()
		case wait:
			next = t.wait()
		case share:
			next = t.share()
		case takeOver:
			next = t.takeOver()
		case hitForMiss:
			next = t.hitForMiss()
		case pass:
			next = t.pass()
		case readSlices:
			next = t.readSlices()
		}
	}
	return t.result
}
