package engine

import (
	"errors"
	"hash/crc32"
	"io"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// resumable wraps the reader of a fill's body in a resumingBody. res is its response.
func (t *transaction) resumable(reader *body.Reader, res *message.Response) message.Body {
	e, plan, ctx := t.engine, t.plan, t.caller.Context()
	return &resumingBody{
		Body: reader, status: res.Status, etag: res.Header.Get("ETag"), length: res.Length,
		refetch: func() *fetched { return e.fetch(ctx, new(fetched), plan, new(plan.wholeRequest()), nil) },
	}
}

// resumingBody reads a fill's body. If a sliding spool leaves it behind, it fetches
// the response for itself and goes on from there, provided that the new body starts
// with the very bytes that the client already has. Only one goroutine may use it.
type resumingBody struct {
	message.Body
	refetch func() *fetched
	status  int
	etag    string
	length  int64

	sent int64
	sum  uint32
}

func (b *resumingBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if errors.Is(err, body.ErrLeftBehind) && b.resume() {
		n, err = b.Body.Read(p)
	}
	b.sent, b.sum = b.sent+int64(n), crc32.Update(b.sum, store.Castagnoli, p[:n])
	return n, err
}

func (b *resumingBody) resume() bool {
	_ = b.Close()
	got := b.refetch()
	if got.Body == nil {
		return false
	}
	b.Body = got.Body
	if got.Status != b.status || got.Header.Get("ETag") != b.etag || b.length != message.Unknown && got.Length != b.length {
		return false
	}
	sum := crc32.New(store.Castagnoli)
	_, err := io.CopyN(sum, got.Body, b.sent)
	return err == nil && sum.Sum32() == b.sum
}
