package upstream

import (
	"context"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// private holds the one upstream connection of a client's connection that has signed
// in. The upstream takes whatever arrives on it for that user's, so it never enters
// the pool. If the upstream closes it, the next request gets a new one, on which the
// upstream asks the client to sign in again.
type private struct {
	// turn is held from a request until its response is closed, because the streams
	// of an HTTP/2 client have to share the connection.
	turn    chan struct{}
	address *address // where it last connected; guarded by turn

	mu    sync.Mutex
	idle  *conn
	ended bool
}

// privateFor returns what the backend keeps for a client's connection.
func (b *Backend) privateFor(client *message.Connection) *private {
	b.mu.Lock()
	defer b.mu.Unlock()
	if p := b.privates[client]; p != nil {
		return p
	}
	p := &private{turn: make(chan struct{}, 1)}
	open := client.OnEnd(func() {
		b.mu.Lock()
		delete(b.privates, client)
		b.mu.Unlock()
		p.end()
	})
	if open {
		b.privates[client] = p
	} else {
		p.end()
	}
	return p
}

// doPrivately is Do for a request whose connection has signed in.
func (b *Backend) doPrivately(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	p := b.privateFor(req.Connection)
	select {
	case p.turn <- struct{}{}:
	case <-time.After(b.opts.Timeout):
		return nil, message.ErrTimeout
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	res, err := b.doWithinLimit(ctx, req, inform, p)
	if hasEnd(res) {
		res.Body = &releasingBody{res.Body, sync.OnceFunc(func() { <-p.turn })}
	} else {
		<-p.turn // an event stream takes the connection with it
	}
	return res, err
}

// connected reports whether a connection is waiting for the next request.
func (p *private) connected() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.idle != nil
}

// take returns the connection, however long it has been idle, or nil.
func (p *private) take() *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.idle
	p.idle = nil
	return c
}

func (p *private) put(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended || p.idle != nil {
		c.close()
	} else {
		p.idle = c
	}
}

// end closes the connection, at once or when its response is over.
func (p *private) end() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended = true
	if p.idle != nil {
		p.idle.close()
		p.idle = nil
	}
}
