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
// and deadlines are still package net's.
//
// The callbacks and their arguments live here so that a call allocates nothing.
type direct struct {
	onReadable, onWritable func(fd uintptr) (done bool)

	into, request []byte
	got           int
	readErr       error

	first, second []byte
	writeErr      error
}

func (c *Conn) init() { c.onReadable, c.onWritable = c.tryRead, c.tryWrite }

// Ask has the next Read send a request first, if the connection is quiet. The one
// read that finds it so also shows that the answer has to be waited for.
func (c *Conn) Ask(request []byte) { c.request = request }

func (c *Conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.into, c.got, c.readErr = p, 0, nil
	err := c.raw.Read(c.onReadable)
	if c.into, c.request = nil, nil; err != nil {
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
	left, err := c.write(p, nil)
	return len(p) - left, err
}

// WritePair writes a and then b, in one system call if the socket has room.
func (c *Conn) WritePair(a, b []byte) error {
	_, err := c.write(a, b)
	return err
}

func (c *Conn) write(a, b []byte) (left int, err error) {
	c.first, c.second, c.writeErr = a, b, nil
	if err = c.raw.Write(c.onWritable); err == nil {
		err = c.writeErr
	}
	left, c.first, c.second = len(c.first)+len(c.second), nil, nil
	return left, err
}

func (c *Conn) tryWrite(fd uintptr) (done bool) {
	for {
		if len(c.first) == 0 {
			if c.first, c.second = c.second, nil; len(c.first) == 0 {
				return true
			}
		}
		switch n, errno := send(fd, c.first, c.second); errno {
		case 0:
			inFirst := min(n, len(c.first))
			c.first, c.second = c.first[inFirst:], c.second[n-inFirst:]
		case syscall.EINTR:
		case syscall.EAGAIN:
			return false
		default:
			c.writeErr = os.NewSyscallError("write", errno)
			return true
		}
	}
}

func send(fd uintptr, a, b []byte) (int, syscall.Errno) {
	if len(b) == 0 {
		n, _, errno := syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&a[0])), uintptr(len(a)), syscall.MSG_NOSIGNAL, 0, 0)
		return int(n), errno
	}
	parts := [2]syscall.Iovec{{Base: &a[0], Len: uint64(len(a))}, {Base: &b[0], Len: uint64(len(b))}}
	message := syscall.Msghdr{Iov: &parts[0], Iovlen: 2}
	n, _, errno := syscall.RawSyscall(syscall.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), syscall.MSG_NOSIGNAL)
	return int(n), errno
}
