// Package upstream talks to the application: connections, timeouts, retries,
// balancing and the cap on concurrent requests.
//
// It writes HTTP/1.1 itself, so that a request arrives exactly as it was sent
// and is repeated at most once. net/http carries HTTP/2.
package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Options are how a Backend connects. They hold for all its life.
type Options struct {
	TLS            *tls.Config // for https; nil trusts the system's roots
	OwnHost        bool        // send the address's Host instead of the client's
	Timeout        time.Duration
	ConnectTimeout time.Duration
	Log            zerolog.Logger

	// Resolve looks up a host name. Nil asks the system.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
}

// Settings are what may change while a Backend runs.
type Settings struct {
	Addresses  []*url.URL // http, https, h2c or unix
	HealthPath string
	// MaxRequests caps the concurrent requests, unless it is zero. Queue more may wait.
	MaxRequests, Queue int
}

// Backend is one application, at one or more addresses, with its connections, its health and its limit.
type Backend struct {
	opts     Options
	life     context.Context //nolint:containedctx // its addresses are looked after until then
	current  atomic.Pointer[setup]
	next     atomic.Uint32 // for round robin among the addresses
	replayed atomic.Int64  // bytes of bodies that are kept for sending again

	mu       sync.Mutex // guards privates, and lets one Configure run at a time
	privates map[*message.Connection]*private
}

// setup is what one version of the Settings has led to.
type setup struct {
	Settings
	addresses  []*address
	limit      *Limit
	mayBeHTTP2 bool // an address is h2c, or has TLS
}

// New returns a Backend that looks after its connections until life ends.
func New(life context.Context, opts Options, settings Settings) *Backend {
	if opts.Resolve == nil {
		opts.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	b := &Backend{opts: opts, life: life, privates: map[*message.Connection]*private{}}
	b.current.Store(new(setup))
	b.Configure(settings)
	return b
}

// Configure changes the settings. Addresses that stay keep their connections and their health,
// the limit keeps its count and its queue, and requests to an address that goes are finished.
func (b *Backend) Configure(settings Settings) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.current.Load()
	s := &setup{Settings: settings, limit: old.limit}
	if s.limit == nil {
		s.limit = NewLimit(settings.MaxRequests, settings.Queue, b.opts.Timeout)
	} else {
		s.limit.resize(settings.MaxRequests, settings.Queue)
	}
	leaving := slices.Clone(old.addresses)
	for _, target := range settings.Addresses {
		if i := slices.IndexFunc(leaving, func(a *address) bool { return a.name == target.String() }); i >= 0 {
			s.addresses = append(s.addresses, leaving[i])
			leaving = slices.Delete(leaving, i, i+1)
		} else {
			s.addresses = append(s.addresses, b.newAddress(target))
		}
		s.mayBeHTTP2 = s.mayBeHTTP2 || target.Scheme == "https" || target.Scheme == "h2c"
	}
	b.current.Store(s)
	for _, a := range leaving {
		a.retire()
	}
}

// Waiting is the number of requests in the queue of the limit.
func (b *Backend) Waiting() int64 { return b.current.Load().limit.Waiting() }

// Do sends req and returns the response once its header has arrived. The caller
// closes the response; until then, ctx ending aborts it. Nothing uses the text of
// req after Do has returned.
func (b *Backend) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	if req.SignedIn {
		return b.doPrivately(ctx, req, inform)
	}
	return b.doWithinLimit(ctx, req, inform, nil)
}

// doWithinLimit sends req over own's connection, or the pool's if own is nil.
func (b *Backend) doWithinLimit(ctx context.Context, req *message.Request, inform message.Inform, own *private) (*message.Response, error) {
	limit := b.current.Load().limit
	if err := limit.acquire(ctx, req); err != nil {
		return nil, err
	}
	s := b.current.Load() // A request that has waited in the queue goes to the present addresses.
	if req.Body != nil && s.mayBeHTTP2 {
		body, replayable := newReplay(req.Body, &b.replayed), *req
		defer body.spend()
		replayable.Body = body
		req = &replayable
	}
	res, err := b.try(ctx, s, req, inform, own)
	limit.releaseAfter(res)
	return res, err
}

// failure is an attempt that got no response.
type failure struct {
	err    error
	unsent bool // no connection could be made, or the server would not take the request
	reused bool // the connection had served before, and may just have been closed
	spent  bool // part of the request's body is gone, or part of an answer came
}

// try moves on to another address while nothing has been sent. After that it
// repeats a request once, if that is harmless and may go better.
func (b *Backend) try(ctx context.Context, s *setup, req *message.Request, inform message.Inform, own *private) (*message.Response, error) {
	a, first := b.start(s, req, own)
	var tried []*address
	last, sent, repeated := message.ErrTimeout, false, false
	for a != nil {
		res, f := a.send(ctx, req, inform, own, repeated)
		if res != nil {
			a.answered(res.Status)
			res.Address = slices.Index(s.addresses, a) + 1
			return res, nil
		}
		if errors.Is(f.err, message.ErrClientBody) {
			return nil, f.err
		}
		if !f.unsent && ctx.Err() == nil {
			f.err = a.diagnoseHangUp(ctx, f.err)
		}
		last = f.err
		sent = sent || !f.unsent
		if ctx.Err() != nil {
			break
		}
		a.failed(f)
		if !f.unsent {
			if repeated || f.spent || !req.Idempotent() || errors.Is(f.err, message.ErrTimeout) {
				break
			}
			repeated = true
			if f.reused { // The address is not to blame, so it gets the repeat, on a new connection.
				continue
			}
		}
		tried = append(tried, a)
		a = s.pick(first, tried)
	}
	if errors.Is(last, io.EOF) { // a body that is made of several responses would seem to end well
		last = io.ErrUnexpectedEOF
	}
	if sent {
		last = fmt.Errorf("%w: %w", message.ErrUnanswered, last)
	}
	return nil, last
}

// start returns the address to try first, and the place from which to pick others.
// A client that has signed in stays where it did so.
func (b *Backend) start(s *setup, req *message.Request, own *private) (a *address, first int) {
	switch {
	case own != nil && own.address != nil:
		first = max(slices.Index(s.addresses, own.address), 0)
		if own.connected() {
			return own.address, first
		}
	case req.Address > 0:
		first = (req.Address - 1) % len(s.addresses)
	case len(s.addresses) > 1:
		first = int(b.next.Add(1) % uint32(len(s.addresses)))
	}
	return s.pick(first, nil), first
}

// timeoutOr turns any kind of timeout into message.ErrTimeout.
func timeoutOr(err error) error {
	if e, ok := errors.AsType[net.Error](err); ok && e.Timeout() {
		return message.ErrTimeout
	}
	return err
}
