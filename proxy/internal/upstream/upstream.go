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

// Options configures an Upstream.
type Options struct {
	Addresses      []*url.URL  // http, https, h2c or unix
	TLS            *tls.Config // for https; nil trusts the system's roots
	OwnHost        bool        // send the address's Host instead of the client's
	Timeout        time.Duration
	ConnectTimeout time.Duration
	HealthPath     string
	Limit          *Limit // nil for none
	Log            zerolog.Logger

	// Resolve looks up a host name. Nil asks the system.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
}

// Upstream is one application, at one or more addresses.
type Upstream struct {
	addresses  []*address
	limit      *Limit
	timeout    time.Duration
	mayBeHTTP2 bool          // an address is h2c, or has TLS
	next       atomic.Uint32 // for round robin among the addresses
	replayed   atomic.Int64  // bytes of bodies that are kept for sending again

	mu       sync.Mutex // guards privates
	privates map[*message.Connection]*private
}

// New returns an Upstream that looks after its connections until ctx ends.
func New(ctx context.Context, opts Options) *Upstream {
	if opts.Resolve == nil {
		opts.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	u := &Upstream{limit: opts.Limit, timeout: opts.Timeout, privates: map[*message.Connection]*private{}}
	for _, target := range opts.Addresses {
		a := newAddress(target, &opts)
		u.addresses = append(u.addresses, a)
		u.mayBeHTTP2 = u.mayBeHTTP2 || target.Scheme == "https" || target.Scheme == "h2c"
		go a.maintain(ctx)
	}
	return u
}

// Do sends req and returns the response once its header has arrived. The caller
// closes the response; until then, ctx ending aborts it. Nothing uses the text of
// req after Do has returned.
func (u *Upstream) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	if req.SignedIn {
		return u.doPrivately(ctx, req, inform)
	}
	return u.doWithinLimit(ctx, req, inform, nil)
}

// doWithinLimit sends req over own's connection, or the pool's if own is nil.
func (u *Upstream) doWithinLimit(ctx context.Context, req *message.Request, inform message.Inform, own *private) (*message.Response, error) {
	if err := u.limit.acquire(ctx, req); err != nil {
		return nil, err
	}
	if req.Body != nil && u.mayBeHTTP2 {
		body, replayable := newReplay(req.Body, &u.replayed), *req
		defer body.spend()
		replayable.Body = body
		req = &replayable
	}
	res, err := u.try(ctx, req, inform, own)
	u.limit.releaseAfter(res)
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
func (u *Upstream) try(ctx context.Context, req *message.Request, inform message.Inform, own *private) (*message.Response, error) {
	a, first := u.start(req, own)
	var tried []*address
	last, sent, repeated := message.ErrTimeout, false, false
	for a != nil {
		res, f := a.send(ctx, req, inform, own, repeated)
		if res != nil {
			a.answered(res.Status)
			res.Address = slices.Index(u.addresses, a) + 1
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
		a = u.pick(first, tried)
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
func (u *Upstream) start(req *message.Request, own *private) (a *address, first int) {
	switch {
	case own != nil && own.address != nil:
		first = slices.Index(u.addresses, own.address)
		if own.connected() {
			return own.address, first
		}
	case req.Address > 0:
		first = (req.Address - 1) % len(u.addresses)
	case len(u.addresses) > 1:
		first = int(u.next.Add(1) % uint32(len(u.addresses)))
	}
	return u.pick(first, nil), first
}

// timeoutOr turns any kind of timeout into message.ErrTimeout.
func timeoutOr(err error) error {
	if e, ok := errors.AsType[net.Error](err); ok && e.Timeout() {
		return message.ErrTimeout
	}
	return err
}
