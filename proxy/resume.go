package proxy

import (
	"errors"
	"hash/crc32"
	"io"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// resumingBody reads a fill's body of unknown length. If a sliding spool leaves
// it behind, it fetches the response for itself and goes on from there, provided
// that the new body starts with the very bytes that the client already has.
type resumingBody struct {
	message.Body
	refetch func() *fetched
	status  int
	etag    string

	sent int64
	sum  uint32
}

func (b *resumingBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if errors.Is(err, errLeftBehind) && b.resume() {
		n, err = b.Body.Read(p)
	}
	b.sent, b.sum = b.sent+int64(n), crc32.Update(b.sum, store.Castagnoli, p[:n])
	return n, err
}

func (b *resumingBody) resume() bool {
	_ = b.Body.Close()
	got := b.refetch()
	if got.Body == nil {
		return false
	}
	b.Body = got.Body
	if got.Status != b.status || got.Header.Get("ETag") != b.etag {
		return false
	}
	sum := crc32.New(store.Castagnoli)
	_, err := io.CopyN(sum, got.Body, b.sent)
	return err == nil && sum.Sum32() == b.sum
}

func (b *resumingBody) Close() error { return b.Body.Close() }
