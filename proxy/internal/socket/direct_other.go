//go:build !linux || !(amd64 || arm64)

package socket

import "net"

// direct is the portable form of what direct_linux.go does.
type direct struct {
	request []byte
	parts   [2][]byte
	left    net.Buffers
}

func (*Conn) init() {}

// Ask has the next Read send a request first, if the connection is quiet.
func (c *Conn) Ask(request []byte) { c.request = request }

func (c *Conn) Read(p []byte) (int, error) {
	if request := c.request; request != nil {
		if c.request = nil; !c.Quiet() {
			return 0, ErrNotQuiet
		}
		if _, err := c.Write(request); err != nil {
			return 0, err
		}
	}
	return c.Conn.Read(p)
}

// WritePair writes a and then b, in one system call if the socket has room.
func (c *Conn) WritePair(a, b []byte) error {
	c.parts = [2][]byte{a, b}
	c.left = c.parts[:]
	_, err := c.left.WriteTo(c.Conn)
	c.parts = [2][]byte{}
	return err
}
