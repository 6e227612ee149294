//go:build !linux || !(amd64 || arm64)

package socket

import "net"

// direct is the portable form of what direct_linux.go does.
type direct struct {
	request []byte
	parts   [MaxParts][]byte
	left    net.Buffers
}

func (*Conn) init() {}

// WriteOnRead has the next Read send a request first, or fail with ErrNotQuiet.
func (c *Conn) WriteOnRead(request []byte) { c.request = request }

func (c *Conn) Read(p []byte) (int, error) {
	if request := c.request; request != nil {
		c.request = nil
		if !c.Quiet() {
			return 0, ErrNotQuiet
		}
		if _, err := c.Write(request); err != nil {
			return 0, err
		}
	}
	return c.Conn.Read(p)
}

// WriteParts writes up to MaxParts buffers, in one system call if the socket has room.
func (c *Conn) WriteParts(parts [][]byte) error {
	c.left = c.parts[:copy(c.parts[:len(parts)], parts)]
	_, err := c.left.WriteTo(c.Conn)
	clear(c.parts[:])
	return err
}

// TryWrite writes nothing here, so the caller sends everything by a write that may wait.
func (*Conn) TryWrite([]byte) (int, error) { return 0, nil }

// LimitUnsent does nothing here.
func (*Conn) LimitUnsent(int) {}

// Closing does nothing here.
func (*Conn) Closing() {}
