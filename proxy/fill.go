package proxy

import (
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// fill fetches one response for whoever wants it. It belongs to no client: it
// runs on a goroutine of its own, and any client may leave at any time.
type fill struct {
	p *Proxy
	route
	key   string
	req   *message.Request // as the upstream gets it
	asker store.Asker
	given *fetched // a response that a pass has already fetched

	solo, background bool
	seen             *store.Response // what the leader found stored
	stale            *store.Response // what is being revalidated

	mark     store.Mark                 // the purge sequence at the start
	boarding atomic.Pointer[store.Mark] // how far joiners, under Proxy.fills' lock, have checked it

	stamp    fleet.Position // the same in the fleet's log
	lease    *fleet.Lease   // until the fleet has been told the result
	outdated bool           // the response shows that the stale copy must go

	ctx    context.Context //nolint:containedctx // it spans the fetch and a leader's reading of it
	cancel context.CancelFunc
	spool  spool

	interim    chan *message.Response
	handover   chan *message.Response // an unshareable response, for the leader
	leaderGone chan struct{}

	outcome   outcome // written by the fill alone, and not after ready is closed
	ready     chan struct{}
	published atomic.Bool

	final *store.Response // the complete response, if any, once the fill has ended
}

// outcome tells a fill's waiters what to do.
type outcome struct {
	next   step
	failed bool // the upstream gave a 5xx or nothing: a stale copy comes first
	status int  // the upstream's, or zero
	reason vocab.Reason

	// For share:
	response *store.Response // without Body if that is still arriving in the spool
	whole    bool
	shared   bool           // another replica fetched it
	withheld message.Header // fields for the leader only
}

type step uint8

const (
	broke     step = iota // the fill panicked
	share                 // take the response, if it is your variant
	disperse              // it is the leader's alone: all go upstream at once
	keepStale             // the upstream failed and the stale copy stays
	lookAgain             // another fill has just finished
)

// maxInterim is how many 1xx responses wait for a leader that is slow to read.
const maxInterim = 16

func (x *exchange) newFill(solo bool, given *fetched) *fill {
	f := &fill{
		p: x.p, route: x.route, key: x.key, given: given, solo: solo, seen: x.stored,
		stamp: x.p.tier.Position(), mark: x.p.store.Mark(),
		req:     x.fillRequest(),
		asker:   store.Asker{Header: x.asker.Header},
		interim: make(chan *message.Response, maxInterim), handover: make(chan *message.Response),
		leaderGone: make(chan struct{}), ready: make(chan struct{}),
	}
	if given != nil {
		f.mark, f.cancel, given.mark = given.mark, given.Close, store.Mark{}
	} else {
		f.ctx, f.cancel = context.WithCancel(x.p.life)
	}
	f.boarding.Store(new(f.mark))
	f.spool.init(x.p.store, int64(x.p.cfg.MaxObjectSize), f.cancel)
	return f
}

// fillRequest returns the request for the whole response, whatever part of it
// the client wants, and with nothing that a rule has left out of the key.
func (x *exchange) fillRequest() *message.Request {
	req := x.outbound(x.asker.Header)
	req.Target, req.Header = x.target, slices.DeleteFunc(req.Header, rfc9111.IsCondition)
	if req.Method == http.MethodHead {
		req.Method = http.MethodGet
	}
	return req
}

// board gives a request a reader of the fill's body, or none if too many are
// waiting. It returns false if the request needs a newer fill: this one has
// ended, has outlived its response's freshness, or began before a purge that
// may cover it.
func (f *fill) board(now time.Time) (body *spoolReader, ok bool) {
	var known *store.Response
	if f.published.Load() {
		if known = f.outcome.response; known == nil || f.outcome.whole || !known.Fresh(known.Age(now)) {
			return nil, false
		}
	}
	if mark := f.boarding.Load(); mark == nil || mark.Advance(f.key, known) {
		return nil, false
	}
	return f.spool.attach(int(f.p.cfg.MaxWaiters))
}

// dropMarks lets go of the purge log, which would otherwise grow for as long as
// a client reads a response without end.
func (f *fill) dropMarks() {
	f.mark = store.Mark{}
	f.boarding.Store(nil)
}

// run is the fill's life. Whichever way it ends, waiters get an outcome and
// readers get an end.
func (f *fill) run() error {
	defer f.dropMarks()
	defer f.tellFleet(nil)
	defer f.spool.end()
	defer func() {
		if !f.published.Load() {
			f.outcome = outcome{next: broke, failed: true}
			f.publish()
		}
	}()
	if f.given != nil {
		f.settle(f.given)
		return nil
	}
	vary, needed := f.findStale()
	if !needed {
		f.cancel()
		f.outcome.next = lookAgain
		f.publish()
		return nil
	}
	if !f.solo && f.askFleet(vary) {
		return nil
	}
	if f.stale != nil {
		f.stale.Loan.Acquire()
		defer f.stale.Loan.Release()
	}
	f.settle(f.fetch())
	return nil
}

func (f *fill) publish() {
	if !f.published.Swap(true) {
		close(f.ready)
	}
}

// findStale looks at the store again, now that the fill holds its key and its
// mark. The fill is not needed if another has ended since the leader looked.
func (f *fill) findStale() (vary string, needed bool) {
	now := f.p.now()
	if f.stale, vary = f.p.store.Peek(f.key, &f.asker); f.stale != nil && f.stale.Audience < f.audience {
		f.stale = nil
	}
	if f.solo {
		return vary, true
	}
	if r := f.stale; r != nil && (r != f.seen || r.BackingOff(now) && f.standsIn(now)) {
		return vary, false
	}
	note := f.p.store.Note(f.key+f.credentials(), &f.asker, now)
	return vary, note == nil || note.Kind != store.Negative
}

// standsIn reports whether the stale copy is kept in place of a failure.
func (f *fill) standsIn(now time.Time) bool {
	return f.stale != nil && (f.background || f.stale.UsableOnError(f.stale.Age(now)))
}

func (f *fill) credentials() string { return string(appendCredentials(nil, f.audience, f.req.Header)) }

// fetch asks the upstream, with the stale copy's validators if there are any,
// and turns a 304 into the response that it stands for.
func (f *fill) fetch() *fetched {
	inform := func(res *message.Response) {
		select {
		case f.interim <- res:
		default:
		}
	}
	if f.stale != nil && f.stale.Validated && !f.isQuery {
		old := f.stale.Message()
		conditional := *f.req
		conditional.Header = append(rfc9111.Validators(old.Header), f.req.Header...)
		got := f.p.fetch(f.ctx, &f.route, &conditional, inform)
		if got.Status != http.StatusNotModified {
			return got
		}
		if header, same := rfc9111.Refresh(old.Header, got.Header); same {
			old.Header, old.Body = header, message.Bytes(f.stale.Body, f.stale.Trailer)
			got.Response, got.refreshed = old, f.stale
			return got
		}
	}
	return f.p.fetch(f.ctx, &f.route, f.req, inform)
}
