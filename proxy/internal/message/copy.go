package message

import (
	"errors"
	"io"
	"math"
	"strconv"
	"sync"
)

// Buffer is scratch space for moving a body.
type Buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// GetBuffer takes a Buffer from a pool.
func GetBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns the buffer to its pool.
func (b *Buffer) Release() { buffers.Put(b) }

// ReadError marks a failure of Copy's source, as opposed to its destination.
type ReadError struct{ Err error }

func (e ReadError) Error() string { return e.Err.Error() }
func (e ReadError) Unwrap() error { return e.Err }

// Copy writes head and then body to dst, each part as soon as it arrives, and
// returns the bytes of content written. The head shares a write with content
// that is ready. A body that fails is left without its end.
func Copy(dst io.Writer, head []byte, body Body, chunked bool) (written int64, err error) {
	lender, lends := body.(Lender)
	written, more, err := copyBuffered(dst, head, body, chunked, lends && !chunked)
	if !more {
		return written, err
	}
	rest, err := copyLent(dst, lender)
	return written + rest, err
}

// copyBuffered does the work of Copy through a pooled buffer. If once is set, it stops after
// the first read, and reports whether there is more.
func copyBuffered(dst io.Writer, head []byte, body Body, chunked, once bool) (written int64, more bool, err error) {
	const sizeLine, crlf = 8, 2 // room around a chunk's data
	buf := GetBuffer()
	defer buf.Release()
	if len(head) > 0 && (chunked || len(head) > len(buf)/2 || !body.Ready()) {
		if _, err := dst.Write(head); err != nil {
			return 0, false, err
		}
		head = nil
	}
	for {
		data := max(sizeLine, len(head))
		n, readErr := body.Read(buf[data : len(buf)-crlf])
		out := buf[data-len(head) : data+n]
		copy(out, head)
		head = nil
		if chunked && n > 0 {
			var room [sizeLine]byte
			line := append(strconv.AppendInt(room[:0], int64(n), 16), '\r', '\n')
			out = append(buf[data-len(line):data+n], '\r', '\n')
			copy(out, line)
		}
		whole := errors.Is(readErr, io.EOF)
		if chunked && whole {
			out = append(body.Trailer().AppendTo(append(out, "0\r\n"...)), '\r', '\n')
		}
		if len(out) > 0 {
			if _, err := dst.Write(out); err != nil {
				return written, false, err
			}
		}
		written += int64(n)
		switch {
		case whole:
			return written, false, nil
		case readErr != nil:
			return written, false, ReadError{readErr}
		case once:
			return written, true, nil
		}
	}
}

func copyLent(dst io.Writer, body Lender) (written int64, err error) {
	for {
		part, readErr := body.Lend(math.MaxInt)
		if len(part) > 0 {
			if _, err := dst.Write(part); err != nil {
				return written, err
			}
		}
		written += int64(len(part))
		switch {
		case errors.Is(readErr, io.EOF):
			return written, nil
		case readErr != nil:
			return written, ReadError{readErr}
		}
	}
}
