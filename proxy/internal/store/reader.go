package store

import (
	"io"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Open returns a reader of a part of the body, which has a pin of its own until it
// is closed.
func (o *Object) Open(part rfc9111.Span) message.Body {
	r := &reader{object: o.Pin(), offset: part.Start, end: part.End()}
	if part.Length == o.Body.Len() { // the trailer describes the whole
		r.trailer = o.Trailer
	}
	return r
}

type reader struct {
	trailer message.Header

	mu          sync.Mutex // keeps Close from releasing what Read is copying
	object      *Object    // nil once closed
	offset, end int64
}

func (r *reader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	part, err := r.Lend(len(p))
	return copy(p, part), err
}

// Lend implements message.Lender.
func (r *reader) Lend(limit int) (part []byte, err error) {
	if r.object == nil {
		return nil, message.ErrClosed
	}
	if r.offset < r.end {
		part = r.object.Body.At(r.offset)
		part = part[:min(int64(min(len(part), limit)), r.end-r.offset)]
		r.offset += int64(len(part))
	}
	if r.offset == r.end {
		err = io.EOF
	}
	return part, err
}

func (r *reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.object.Release()
	r.object = nil
	return nil
}

func (*reader) Ready() bool               { return true }
func (r *reader) Trailer() message.Header { return r.trailer }
