package respond

import (
	"context"
	"io"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// pageReader is the body of an assembled page: its pieces in order.
type pageReader struct {
	listed []piece // all the pieces, if none is pending

	ctx  context.Context //nolint:containedctx // that of the page's fetches
	open []piece         // the documents that are being read, the innermost last

	current piece // what is left of the piece that is being read
	err     error
}

// Read fills p with as many pieces as are there without waiting, and waits for the first.
func (r *pageReader) Read(p []byte) (n int, err error) {
	for n < len(p) && r.advance(n == 0) && r.err == nil {
		n += r.current.read(p[n:])
	}
	return n, r.err
}

// read moves the start of a piece's content into dst, and returns how many bytes it moved.
func (p *piece) read(dst []byte) int {
	if p.object == nil {
		n := copy(dst, p.text)
		p.text = p.text[n:]
		return n
	}
	chunk := p.object.Body.At(p.span.Start)
	n := copy(dst, chunk[:min(int64(len(chunk)), p.span.Length)])
	p.span.Start += int64(n)
	p.span.Length -= int64(n)
	return n
}

// advance moves on until there is text or an end, and reports whether there is.
func (r *pageReader) advance(wait bool) bool {
	for r.err == nil && r.current.span.Length == 0 && len(r.current.text) == 0 {
		switch {
		case len(r.listed) > 0:
			r.current, r.listed = r.listed[0], r.listed[1:]
		case len(r.open) == 0:
			r.err = io.EOF
		case !r.receive(wait):
			return false
		}
	}
	return true
}

// receive takes the next piece of the innermost document, or its end.
func (r *pageReader) receive(wait bool) bool {
	document := r.open[len(r.open)-1]
	var more bool
	select {
	case r.current, more = <-document.nested:
	default:
		if !wait {
			return false
		}
		select {
		case r.current, more = <-document.nested:
		case <-r.ctx.Done():
		}
	}
	switch {
	case !more:
		r.open = r.open[:len(r.open)-1]
		r.err = r.ctx.Err() // a document that was cancelled ends early too
		if document.ahead != nil {
			<-document.ahead
		}
	case r.current.nested != nil:
		r.open = append(r.open, r.current)
	default:
		r.err = r.current.err
	}
	return true
}

func (r *pageReader) Ready() bool           { return r.advance(false) }
func (*pageReader) Close() error            { return nil }
func (*pageReader) Trailer() message.Header { return nil }
