package message

import (
	"bytes"
	"errors"
	"io"
)

// Unknown is the Length of a body whose size is not known ahead.
const Unknown = -1

// ErrClosed is what a request's Body returns once it has been closed.
var ErrClosed = errors.New("the body has been closed")

// Body is a message's content. Read returns io.EOF only if the body is whole.
// Close may be called from any goroutine, more than once, and interrupts a Read.
type Body interface {
	io.ReadCloser
	// Ready reports whether Read has something to return without waiting.
	Ready() bool
	// Trailer is valid once Read has returned io.EOF.
	Trailer() Header
}

// Lender is a Body whose bytes lie in memory, and need not be copied.
type Lender interface {
	// Lend returns the body's next bytes, at most limit of them, without a copy. They are
	// valid until the next call, and no other goroutine may close the body meanwhile.
	Lend(limit int) ([]byte, error)
}

// Seeker is a Body that reaches a part without reading what comes before it.
type Seeker interface {
	// Narrow cuts the body down to a part. It must be called before the first Read.
	Narrow(start, length int64)
}

// Content is a complete body that lies in memory, in one or more chunks.
type Content interface {
	Len() int64
	// At returns the bytes from offset to the end of the chunk that holds it.
	At(offset int64) []byte
}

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
