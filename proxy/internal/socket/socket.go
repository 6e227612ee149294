// Package socket adds to a TCP or Unix connection the few operations that
// package net lacks.
package socket

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// Conn is a connection with direct access to its descriptor.
type Conn struct {
	net.Conn
	raw syscall.RawConn

	// The callback and its result live here so that a call allocates nothing.
	peek  func(fd uintptr)
	quiet bool
	parts [2][]byte
	left  net.Buffers
}

// Wrap takes a *net.TCPConn or a *net.UnixConn.
func Wrap(conn net.Conn) *Conn {
	c := &Conn{Conn: conn}
	c.raw, _ = conn.(syscall.Conn).SyscallConn() // fails only for a nil connection
	c.peek = func(fd uintptr) {
		var b [1]byte
		_, _, err := syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK)
		c.quiet = errors.Is(err, syscall.EAGAIN)
	}
	return c
}

// Quiet reports whether the connection is open and has nothing to be read.
func (c *Conn) Quiet() bool { return c.raw.Control(c.peek) == nil && c.quiet }

// WritePair writes a and then b, in one system call if the socket has room.
func (c *Conn) WritePair(a, b []byte) error {
	c.parts = [2][]byte{a, b}
	c.left = c.parts[:]
	_, err := c.left.WriteTo(c.Conn)
	c.parts = [2][]byte{}
	return err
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
