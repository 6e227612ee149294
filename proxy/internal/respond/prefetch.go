package respond

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"runtime/debug"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Each document of a page that is not wholly stored has a goroutine, which sends its
// pieces down a channel. A fragment's channel travels in its place in the document's.
const (
	// maxAhead is how many of a document's fragments are fetched or held while the
	// client has yet to get the first of them.
	maxAhead = 8
	// A document that is arriving is read this many pieces, of this size at most, ahead
	// of the client.
	piecesAhead, pieceSize = 32, 4 << 10
)

// start fetches the pending ones among a page's pieces, and returns the page's body.
func (a *assembly) start(ctx context.Context, pieces iter.Seq[piece]) message.Body {
	a.ctx, a.cancel = context.WithCancel(ctx)
	return &pageReader{ctx: a.ctx, open: []piece{{nested: a.spawn(func(out chan<- piece) { a.send(out, pieces) })}}}
}

// spawn runs a source of pieces on a goroutine of its own. A panic there costs the page.
func (a *assembly) spawn(produce func(out chan<- piece)) chan piece {
	out := make(chan piece, piecesAhead)
	a.running.Go(func() {
		defer close(out)
		defer func() {
			if value := recover(); value != nil {
				err := fmt.Errorf("panic: %v\n%s", value, debug.Stack())
				a.fragments.Failed(a.page, "", err)
				put(a.ctx, out, piece{err: err})
			}
		}()
		produce(out)
	})
	return out
}

// put sends a value, unless ctx ends first.
func put[T piece | struct{}](ctx context.Context, to chan<- T, value T) bool {
	select {
	case to <- value:
		return true
	case <-ctx.Done():
		return false
	}
}

// send passes on a document's pieces in order, and starts to fetch each that is pending.
func (a *assembly) send(out chan<- piece, pieces iter.Seq[piece]) {
	ahead := make(chan struct{}, maxAhead)
	for p := range pieces {
		if in := p.pending; in != nil {
			if !put(a.ctx, ahead, struct{}{}) {
				return
			}
			p.nested, p.ahead = a.spawn(func(out chan<- piece) { a.fetch(out, in) }), ahead
		}
		if !put(a.ctx, out, p) || p.err != nil {
			return
		}
	}
}

// fetch sends the pieces of a fragment that the upstream has to be asked for. Once
// some are on their way, neither alt nor onerror can make up for a failure.
func (a *assembly) fetch(out chan<- piece, in *inclusion) {
	err := a.try(a, in, func(plan *engine.Plan, result *engine.Result) (int64, error) {
		at := place{plan.Target, in.within.depth + 1}.own()
		var res message.Response
		switch o := result.Object; {
		case result.Response != nil:
			res = *result.Response
		case !message.IsEncoded(o.Head.Get("Content-Encoding")):
			a.send(out, slices.Values(a.appendStored(nil, o, at, nil)))
			return o.Body.Len(), nil
		default:
			res = *o.Head.Response()
			res.Body = o.Open(rfc9111.Span{Length: o.Body.Len()})
			defer closeBody(res.Body)
		}
		if err := esi.Decompress(&res); err != nil || res.Body == nil {
			return 0, err
		}
		source := &countingReader{Reader: res.Body}
		if plan.ESI.Reads(&res) {
			a.send(out, a.scan(source, at))
		} else {
			a.send(out, verbatim(source))
		}
		return source.count, nil
	})
	if err != nil && !in.optional {
		put(a.ctx, out, piece{err: err})
	}
}

type countingReader struct {
	io.Reader
	count int64
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count += int64(n)
	return n, err
}

// scan yields the pieces of a document with markup as it arrives.
func (a *assembly) scan(source io.Reader, at place) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		buf := message.GetBuffer()
		defer buf.Release()
		for s := esi.NewScanner(source, buf[:]); ; {
			token, err := s.Next()
			if token.Include != nil {
				for _, p := range a.appendInclude(nil, token.Include, at, nil) {
					if !yield(p) {
						return
					}
				}
			}
			if errors.Is(err, esi.ErrUnclosed) {
				a.fragments.Failed(a.page, at.base, err)
			}
			if !yieldText(yield, token.Text, err) {
				return
			}
		}
	}
}

// verbatim yields the pieces of a document without markup as it arrives.
func verbatim(source io.Reader) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		buf := make([]byte, pieceSize)
		for more := true; more; {
			n, err := source.Read(buf)
			more = yieldText(yield, buf[:n], err)
		}
	}
}

// yieldText yields a copy of what a read has given, and reports whether to read on.
func yieldText(yield func(piece) bool, text []byte, err error) (more bool) {
	for part := range slices.Chunk(text, pieceSize) {
		if !yield(piece{text: slices.Clone(part)}) {
			return false
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		yield(piece{err: err})
	}
	return err == nil
}
