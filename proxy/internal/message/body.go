package message

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http/httputil"
	"slices"
	"strconv"
	"sync"
)

// Bytes returns a Body over content that is already in memory.
func Bytes(content []byte, trailer Header) Body {
	return &bytesBody{Reader: *bytes.NewReader(content), trailer: trailer}
}

type bytesBody struct {
	bytes.Reader
	trailer Header
}

func (*bytesBody) Close() error      { return nil }
func (*bytesBody) Ready() bool       { return true }
func (b *bytesBody) Trailer() Header { return b.trailer }

// Framings of an HTTP/1 body other than a stated length.
const (
	Chunked    = Unknown
	UntilClose = -2
)

const maxTrailer = 64 << 10

// Decoder reads one HTTP/1 body from a connection, and nothing after it.
type Decoder struct {
	src     *bufio.Reader
	left    int64 // bytes, Chunked or UntilClose
	chunks  io.Reader
	trailer Header
	err     error
}

// NewDecoder reads a body of the given length, or Chunked, or UntilClose.
func NewDecoder(src *bufio.Reader, length int64) Decoder {
	d := Decoder{src: src, left: length}
	if length == Chunked {
		d.chunks = httputil.NewChunkedReader(src)
	}
	return d
}

// Read returns io.EOF together with the last bytes of a body of stated length.
func (d *Decoder) Read(p []byte) (n int, err error) {
	if d.err != nil {
		return 0, d.err
	}
	switch d.left {
	case UntilClose:
		n, err = d.src.Read(p)
	case Chunked:
		if n, err = d.chunks.Read(p); errors.Is(err, io.EOF) {
			err = d.readTrailer()
		}
	default:
		n, err = d.src.Read(p[:min(int64(len(p)), d.left)])
		if d.left -= int64(n); d.left == 0 {
			err = io.EOF
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	}
	d.err = err
	return n, err
}

func (d *Decoder) readTrailer() error {
	block, err := ReadBlock(d.src, maxTrailer)
	if err == nil {
		d.trailer, err = ParseHeader(block)
	}
	if err != nil {
		return fmt.Errorf("reading the trailer: %w", err)
	}
	// Connection has no say in a trailer, where nothing bounds how many fields it names.
	d.trailer = slices.DeleteFunc(d.trailer, hopByHop)
	return io.EOF
}

// Ready implements Body.
func (d *Decoder) Ready() bool { return d.err != nil || d.left != Chunked && d.src.Buffered() > 0 }

// Trailer implements Body.
func (d *Decoder) Trailer() Header { return d.trailer }

// ReadBlock reads lines up to and including a blank one.
func ReadBlock(src *bufio.Reader, limit int) (string, error) {
	buffered, _ := src.Peek(src.Buffered())
	for start := 0; start <= limit; { // it has usually arrived whole
		end := start + bytes.IndexByte(buffered[start:], '\n') + 1
		if end == start {
			break
		}
		if isBlank(buffered[start:end]) {
			_, err := src.Discard(end)
			return string(buffered[:end]), err
		}
		start = end
	}
	var block []byte
	start := 0
	for len(block) <= limit {
		part, err := src.ReadSlice('\n')
		block = append(block, part...)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
			continue
		case errors.Is(err, io.EOF):
			return "", io.ErrUnexpectedEOF
		case err != nil:
			return "", err
		}
		if isBlank(block[start:]) {
			return string(block), nil
		}
		start = len(block)
	}
	return "", fmt.Errorf("header is larger than %d KiB", limit>>10)
}

func isBlank(line []byte) bool { return len(line) == 1 || len(line) == 2 && line[0] == '\r' }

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

// copyBuffered is Copy through a buffer. If once is set, it stops after the first read, and
// reports whether there is more.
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
