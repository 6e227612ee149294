package engine

import (
	"errors"
	"hash/crc32"
	"io"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// resumable wraps a body from a fill or a store.Stream in a resumingBody. res is its response.
func (t *transaction) resumable(content message.Body, res *message.Response) message.Body {
	b := &resumingBody{
		Body: content, engine: t.engine, plan: t.plan, caller: t.caller, ownFetch: t.waiter.leader,
		status: res.Status, etag: res.Header.Get("ETag"), length: res.Length,
	}
	if stream, ok := content.(*store.Stream); ok && b.etag != "" && !strings.HasPrefix(b.etag, "W/") {
		b.trustsETag = true
		return &resumingStream{resumingBody: b, stream: stream, left: res.Length}
	}
	return b
}

// resumingBody reads a body that may fail although the upstream could give it: a sliding spool
// leaves it behind, the store cannot read it, or the fetch has broken off for a reason that
// concerns only its leader. It then fetches the response for itself and goes on from there,
// provided that the new body starts with the very bytes that the client already has. Only one
// goroutine may use it.
type resumingBody struct {
	message.Body
	engine *Engine
	plan   *Plan
	caller Caller
	status int
	etag   string
	length int64

	ownFetch   bool // Body answers this very request
	offset     int64
	sum        uint32 // of the bytes before the offset
	trustsETag bool   // the ETag is strong, so the sum is not compared
}

func (b *resumingBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	anothersFailure := !b.ownFetch && errors.Is(err, message.ErrLeaderOnly)
	switch {
	case !anothersFailure && !errors.Is(err, body.ErrLeftBehind) && !errors.Is(err, store.ErrUnreadable):
	case n > 0: // The next Read gets the error again.
		err = nil
	case b.resume():
		n, err = b.Body.Read(p)
	case anothersFailure:
		err = io.ErrUnexpectedEOF
	}
	b.offset, b.sum = b.offset+int64(n), crc32.Update(b.sum, store.Castagnoli, p[:n])
	return n, err
}

// resume replaces the body by a new one from the upstream, and reports whether that is at the offset.
func (b *resumingBody) resume() bool {
	_ = b.Close()
	got := b.engine.fetch(b.caller.WillWait(), new(fetched), b.plan, new(b.plan.wholeRequest()), nil)
	if got.Body == nil {
		return false
	}
	b.Body, b.ownFetch = got.Body, true
	if got.Status != b.status || got.Header.Get("ETag") != b.etag || b.length != message.Unknown && got.Length != b.length {
		return false
	}
	sum := crc32.New(store.Castagnoli)
	_, err := io.CopyN(sum, got.Body, b.offset)
	return err == nil && (b.trustsETag || sum.Sum32() == b.sum)
}

// resumingStream is a resumingBody with a strong ETag. It need not see the bytes, and so
// can lend them, and skip those before a range.
type resumingStream struct {
	*resumingBody
	stream *store.Stream // nil once it has failed
	left   int64
	buffer []byte // for lending once stream has failed
}

// Narrow implements message.Seeker.
func (b *resumingStream) Narrow(start, length int64) {
	b.stream.Narrow(start, length)
	b.offset, b.left = start, length
}

func (b *resumingStream) Read(p []byte) (n int, err error) {
	n, err = b.resumingBody.Read(p[:min(int64(len(p)), b.left)])
	if b.Body != message.Body(b.stream) {
		b.stream = nil
	}
	return n, b.took(n, err)
}

// Lend implements message.Lender.
func (b *resumingStream) Lend(limit int) ([]byte, error) {
	if b.stream != nil {
		part, err := b.stream.Lend(limit)
		if !errors.Is(err, store.ErrUnreadable) {
			b.offset += int64(len(part))
			return part, b.took(len(part), err)
		}
	}
	if b.buffer == nil {
		b.buffer = make([]byte, len(message.Buffer{}))
	}
	n, err := b.Read(b.buffer[:min(len(b.buffer), limit)])
	return b.buffer[:n], err
}

// took counts n bytes as read. It returns io.EOF at the end of the range, and otherwise err.
func (b *resumingStream) took(n int, err error) error {
	b.left -= int64(n)
	if b.left == 0 {
		return io.EOF
	}
	return err
}
