package socket

import (
	"slices"
	"sync"
)

// Cork is a Conn that can gather writes. TLS writes each record by itself, and with a
// Cork beneath it many leave in one system call.
type Cork struct {
	*Conn
	// BeforeRead, if set, is called before each read, which is when TLS has run out of input.
	BeforeRead func()
	// Unread is input that has been taken from the Conn too early. It is read first.
	Unread []byte

	mu   sync.Mutex // TLS may also write while it reads
	held *[]byte    // nil unless writes are being gathered
}

var corkBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (c *Cork) Read(p []byte) (int, error) {
	if len(c.Unread) > 0 {
		n := copy(p, c.Unread)
		c.Unread = c.Unread[n:]
		return n, nil
	}
	if c.BeforeRead != nil {
		c.BeforeRead()
	}
	return c.Conn.Read(p)
}

func (c *Cork) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	*c.held = append(*c.held, p...)
	return len(p), nil
}

// Hold gathers writes until they have been released.
func (c *Cork) Hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = corkBuffers.Get().(*[]byte)
}

// TryRelease sends as much as the socket takes at once. Unless it is done, Release has
// to follow.
func (c *Cork) TryRelease() (done bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sent, err := c.TryWrite(*c.held)
	var rest *[]byte
	if err == nil && sent < len(*c.held) {
		rest = new(slices.Clone((*c.held)[sent:])) // a slow client should not hold the whole pooled buffer
	}
	c.recycle()
	c.held = rest
	return rest == nil, err
}

// Release sends all that is held.
func (c *Cork) Release() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.recycle()
	_, err := c.Conn.Write(*c.held)
	return err
}

func (c *Cork) recycle() {
	*c.held = (*c.held)[:0]
	corkBuffers.Put(c.held)
	c.held = nil
}
