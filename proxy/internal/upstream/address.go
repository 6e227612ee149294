package upstream

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/socket"
)

const (
	maxIdle     = 1024
	idleTimeout = 30 * time.Second
	// safeIdle is how long a connection may have been idle and still carry a
	// request that cannot be repeated. It is below the keep-alive timeout of
	// common servers, so the request does not cross the server's close.
	safeIdle = time.Second
	// resolveEvery is how often a host name is looked up again.
	resolveEvery = 2 * time.Second
	// fallbackDelay is the head start of one IP address over the next (RFC 8305).
	fallbackDelay = 250 * time.Millisecond
)

// address is one place where the upstream listens, with its connections.
type address struct {
	opts   *Options
	setup  *atomic.Pointer[setup] // its backend's
	retire context.CancelFunc
	url    *url.URL
	name   string
	host   string // its own Host

	health   atomic.Int32                   // up, failing or timingOut
	failures atomic.Int32                   // in a row
	ips      atomic.Pointer[[]netip.Addr]   // the latest answer for a host name
	h2       atomic.Pointer[http.Transport] // set while it speaks HTTP/2

	fault         atomic.Pointer[Fault] // nil once it has worked again
	takesRequests atomic.Bool           // it has given an answer other than 400
	tlsCheck      tlsCheck

	mu     sync.Mutex
	idle   []*conn // the most recently used last
	closed bool
}

// newAddress returns an address that is looked after until it is retired.
func (b *Backend) newAddress(target *url.URL) *address {
	ctx, retire := context.WithCancel(b.life)
	a := &address{opts: &b.opts, setup: &b.current, retire: retire, url: target, name: target.String(), host: cmp.Or(target.Host, "localhost")}
	go a.maintain(ctx)
	return a
}

// send makes one attempt; if fresh is set, on a new connection. If own is set,
// the connection is that client's alone.
func (a *address) send(ctx context.Context, req *message.Request, inform message.Inform, own *private, fresh bool) (*message.Response, failure) {
	if req.OnAttempt != nil {
		req.OnAttempt(a.url)
	}
	host, offer := req.Host, offerBoth
	if a.opts.OwnHost || host == "" {
		host = a.host
	}
	if req.Upgrade != "" || own != nil {
		offer = offerHTTP1
	} else if h2 := a.h2.Load(); h2 != nil {
		res, f := a.sendHTTP2(ctx, h2, req, host, inform)
		if !errors.Is(f.err, errNotHTTP2) {
			return res, f
		}
		a.h2.CompareAndSwap(h2, nil)
	}
	for !fresh {
		var c *conn
		if own != nil {
			c = own.take()
		} else {
			c = a.take(req.Idempotent() && req.Body == nil)
		}
		if c == nil {
			break
		}
		// One that the upstream has closed, or sent a 408 on, is found out before
		// anything is written, and so costs no attempt.
		if res, f := c.roundTrip(ctx, req, host, inform); !errors.Is(f.err, socket.ErrNotQuiet) {
			return res, f
		}
	}
	netConn, err := a.dial(ctx, offer)
	if err != nil {
		return nil, failure{err: err, unsent: true}
	}
	if a.speaksHTTP2(netConn, offer) {
		return a.sendHTTP2(ctx, a.startHTTP2(netConn), req, host, inform)
	}
	c := newConn(a, netConn)
	if own != nil {
		c.owner, own.address = own, a
	}
	return c.roundTrip(ctx, req, host, inform)
}

// take returns the idle connection that was used last, if any. A request that is not
// repeatable gets none that has been idle for longer than safeIdle.
func (a *address) take(repeatable bool) *conn {
	a.mu.Lock()
	defer a.mu.Unlock()
	last := len(a.idle) - 1
	if last < 0 || !repeatable && time.Since(a.idle[last].idleSince) > safeIdle {
		return nil
	}
	c := a.idle[last]
	a.idle[last], a.idle = nil, a.idle[:last]
	return c
}

// put returns a connection to the pool, or closes it if the pool has no use for it.
func (a *address) put(c *conn) {
	a.mu.Lock()
	keep := !a.closed && len(a.idle) < maxIdle && !a.moved(c.ip)
	if keep {
		a.idle = append(a.idle, c)
	}
	a.mu.Unlock()
	if !keep {
		c.close()
	}
}

// prune closes the idle connections that are unwanted.
func (a *address) prune(unwanted func(*conn) bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.idle = slices.DeleteFunc(a.idle, func(c *conn) bool {
		drop := unwanted(c)
		if drop {
			c.close()
		}
		return drop
	})
}

// maintain closes idle connections, follows DNS and probes, until ctx ends.
func (a *address) maintain(ctx context.Context) {
	_, notLiteral := netip.ParseAddr(a.url.Hostname())
	tick := time.NewTicker(probeInterval)
	defer tick.Stop()
	for resolved := time.Now(); ; {
		select {
		case <-ctx.Done():
			a.mu.Lock()
			a.closed = true
			a.mu.Unlock()
			a.prune(func(*conn) bool { return true })
			a.retireHTTP2()
			return
		case <-tick.C:
		}
		a.prune(func(c *conn) bool { return time.Since(c.idleSince) > idleTimeout || !c.quiet() })
		if notLiteral != nil && a.ips.Load() != nil && time.Since(resolved) >= resolveEvery {
			lookup, cancel := context.WithTimeout(ctx, a.opts.ConnectTimeout)
			_, _ = a.resolve(lookup) // while DNS is failing, the last answer stands
			cancel()
			resolved = time.Now()
		}
		if a.health.Load() != up {
			a.probe(ctx)
		}
	}
}
