package message

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http/httputil"
	"slices"
)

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
		n, err = d.chunks.Read(p)
		if errors.Is(err, io.EOF) {
			err = d.readTrailer()
		}
	default:
		n, err = d.src.Read(p[:min(int64(len(p)), d.left)])
		d.left -= int64(n)
		if d.left == 0 {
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
	// A Connection field in a trailer is ignored, because nothing bounds how many fields it names.
	d.trailer = slices.DeleteFunc(d.trailer, hopByHop)
	return io.EOF
}

// Ready implements Body.
func (d *Decoder) Ready() bool { return d.err != nil || d.left != Chunked && d.src.Buffered() > 0 }

// Trailer implements Body.
func (d *Decoder) Trailer() Header { return d.trailer }
