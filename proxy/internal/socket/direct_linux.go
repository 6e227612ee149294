//go:build amd64 || arm64

package socket

import (
	"io"
	"os"
	"syscall"
	"unsafe"
)

// direct makes the system calls for reading and writing itself. The socket never
// blocks, so the scheduler need not be told: package net does tell it, and under
// load it then moves the processor to another thread during many a write. Waiting
// and deadlines are still left to package net.
//
// The callbacks and their arguments live here so that a call allocates nothing.
type direct struct {
	onReadable, onWritable func(fd uintptr) (done bool)

	into, request []byte
	got           int
	readErr       error

	parts    [MaxParts][]byte
	left     [][]byte // what is still to be written of parts
	writeErr error
	flags    uintptr // for the write
	once     bool    // the write does not wait
}

func (c *Conn) init() { c.onReadable, c.onWritable = c.tryRead, c.tryWrite }

// WriteOnRead has the next Read send a request first, or fail with ErrNotQuiet. One system
// call then shows both that the connection is quiet and that the answer has to be waited for.
func (c *Conn) WriteOnRead(request []byte) { c.request = request }

func (c *Conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.into, c.got, c.readErr = p, 0, nil
	err := c.raw.Read(c.onReadable)
	c.into, c.request = nil, nil
	if err != nil {
		return 0, err
	}
	return c.got, c.readErr
}

func (c *Conn) tryRead(fd uintptr) (done bool) {
	n, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&c.into[0])), uintptr(len(c.into)), 0, 0, 0)
	switch {
	case errno == syscall.EINTR:
		return c.tryRead(fd)
	case errno == syscall.EAGAIN && c.request != nil:
		_, c.readErr = c.Write(c.request)
		c.request = nil
		return c.readErr != nil
	case errno == syscall.EAGAIN:
		return false
	case c.request != nil:
		c.readErr = ErrNotQuiet
	case errno != 0:
		c.readErr = os.NewSyscallError("read", errno)
	case n == 0:
		c.readErr = io.EOF
	default:
		c.got = int(n)
	}
	return true
}

func (c *Conn) Write(p []byte) (int, error) {
	c.parts[0] = p
	unwritten, err := c.write(1)
	return len(p) - unwritten, err
}

// TryWrite writes as much as the socket takes without waiting.
func (c *Conn) TryWrite(p []byte) (n int, err error) {
	c.once = true
	n, err = c.Write(p)
	c.once = false
	return n, err
}

// Closing says that the connection is closed right after the writes that follow. Their
// last bytes then share a packet with its end.
func (c *Conn) Closing() { c.flags = syscall.MSG_MORE }

// LimitUnsent makes writes wait while the kernel holds this many bytes that it has not
// yet sent. Bytes that are sent but not yet acknowledged do not count.
func (c *Conn) LimitUnsent(bytes int) {
	const notSentLowWater = 25 // TCP_NOTSENT_LOWAT
	_ = c.raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, notSentLowWater, bytes) })
}

// WriteParts writes up to MaxParts buffers, in one system call if the socket has room.
func (c *Conn) WriteParts(parts [][]byte) error {
	_, err := c.write(copy(c.parts[:len(parts)], parts))
	return err
}

func (c *Conn) write(parts int) (unwritten int, err error) {
	c.left, c.writeErr = c.parts[:parts], nil
	err = c.raw.Write(c.onWritable)
	if err == nil {
		err = c.writeErr
	}
	for _, part := range c.left {
		unwritten += len(part)
	}
	clear(c.parts[:parts])
	return unwritten, err
}

func (c *Conn) tryWrite(fd uintptr) (done bool) {
	c.advance(0)
	for len(c.left) > 0 {
		switch n, errno := send(fd, c.left, c.flags|syscall.MSG_NOSIGNAL); errno {
		case 0:
			c.advance(n)
		case syscall.EINTR:
		case syscall.EAGAIN:
			return c.once
		default:
			c.writeErr = os.NewSyscallError("write", errno)
			return true
		}
	}
	return true
}

// advance drops n bytes that have been written, and any empty parts after them.
func (c *Conn) advance(n int) {
	for len(c.left) > 0 && n >= len(c.left[0]) {
		n, c.left = n-len(c.left[0]), c.left[1:]
	}
	if n > 0 {
		c.left[0] = c.left[0][n:]
	}
}

func send(fd uintptr, parts [][]byte, flags uintptr) (int, syscall.Errno) {
	if p := parts[0]; len(parts) == 1 {
		n, _, errno := syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), flags, 0, 0)
		return int(n), errno
	}
	var vector [MaxParts]syscall.Iovec
	for i, p := range parts {
		vector[i] = syscall.Iovec{Base: unsafe.SliceData(p), Len: uint64(len(p))}
	}
	message := syscall.Msghdr{Iov: &vector[0], Iovlen: uint64(len(parts))}
	n, _, errno := syscall.RawSyscall(syscall.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), flags)
	return int(n), errno
}
