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
	return &reader{trailer: o.Trailer, object: o.Pin(), offset: part.Start, end: part.Start + part.Length}
}

type reader struct {
	trailer message.Header

	mu          sync.Mutex // keeps Close from releasing what Read is copying
	object      *Object    // nil once closed
	offset, end int64
}

func (r *reader) Read(p []byte) (n int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.object == nil {
		return 0, message.ErrClosed
	}
	if r.offset < r.end {
		n = copy(p[:min(int64(len(p)), r.end-r.offset)], r.object.Body.At(r.offset))
		r.offset += int64(n)
	}
	if r.offset == r.end {
		err = io.EOF
	}
	return n, err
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
