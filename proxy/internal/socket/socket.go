// Package socket adds to a TCP or Unix connection the few operations that
// package net lacks.
package socket

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// ErrNotQuiet means that a connection was closed, or had something to be read,
// when it should have been idle. Nothing has been sent on it.
var ErrNotQuiet = errors.New("the idle connection was not quiet")

// MaxParts is how many buffers WriteParts takes.
const MaxParts = 5

// Conn is a connection with direct access to its descriptor. One goroutine may
// read while another writes.
type Conn struct {
	net.Conn
	raw syscall.RawConn
	direct
}

// Wrap takes a *net.TCPConn or a *net.UnixConn.
func Wrap(conn net.Conn) *Conn {
	c := &Conn{Conn: conn}
	c.raw, _ = conn.(syscall.Conn).SyscallConn() // fails only for a nil connection
	c.init()
	return c
}

// Quiet reports whether the connection is open and has nothing to be read.
func (c *Conn) Quiet() (quiet bool) {
	err := c.raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		quiet = errors.Is(err, syscall.EAGAIN)
	})
	return err == nil && quiet
}

// Reset closes the connection so that the peer sees an error, not an end.
func (c *Conn) Reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Close()
}

// CloseWrite ends the sending direction of a connection, or else all of it.
func CloseWrite(conn io.Closer) error {
	if c, ok := conn.(*Conn); ok {
		conn = c.Conn
	}
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return conn.Close()
}
