package message

import (
	"strings"
	"sync"
	"sync/atomic"
)

// SignsInConnection reports whether an Authorization value has a scheme that
// authenticates the connection rather than the request (RFC 4559 section 6).
func SignsInConnection(credentials string) bool {
	for _, scheme := range [...]string{"NTLM", "Negotiate", "Kerberos"} {
		n := len(scheme)
		if len(credentials) >= n && strings.EqualFold(credentials[:n], scheme) && (len(credentials) == n || credentials[n] <= ' ') {
			return true
		}
	}
	return false
}

// Connection is what the requests of one client's connection share. It is safe for
// concurrent use. A nil Connection is one that has ended.
type Connection struct {
	signedIn atomic.Bool

	mu    sync.Mutex
	ended bool
	onEnd []func()
}

// SignIn records that a request has authenticated the connection. It cannot be undone.
func (c *Connection) SignIn() {
	if c != nil {
		c.signedIn.Store(true)
	}
}

// SignedIn reports whether SignIn has been called.
func (c *Connection) SignedIn() bool { return c != nil && c.signedIn.Load() }

// OnEnd registers f to be called by End. It returns false instead if the connection has ended.
func (c *Connection) OnEnd(f func()) bool {
	if c == nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ended {
		c.onEnd = append(c.onEnd, f)
	}
	return !c.ended
}

// End notes that the connection carries no more requests, and calls what OnEnd was given.
func (c *Connection) End() {
	c.mu.Lock()
	waiting := c.onEnd
	c.ended, c.onEnd = true, nil
	c.mu.Unlock()
	for _, f := range waiting {
		f()
	}
}
