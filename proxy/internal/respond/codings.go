package respond

import (
	"bytes"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	brotli "github.com/molecule-man/go-brrr"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// encoder is a compressing writer that can be used again.
type encoder interface {
	io.WriteCloser
	Reset(io.Writer)
}

// encoders has a pool for each coding. Their constructors fail only for an invalid option.
var encoders = map[string]*sync.Pool{
	"gzip": {New: func() any { w, _ := gzip.NewWriterLevel(nil, 6); return w }},
	"br":   {New: func() any { w, _ := brotli.NewWriter(nil, 5); return w }}, // the best level before it turns slow
	"zstd": {New: func() any { w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1)); return w }},
}

func encode(coding string, content io.Reader) ([]byte, error) {
	var out bytes.Buffer
	w, buf := encoders[coding].Get().(encoder), message.GetBuffer()
	defer buf.Release()
	w.Reset(&out)
	if _, err := io.CopyBuffer(w, content, buf[:]); err != nil {
		return nil, err
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	w.Reset(io.Discard) // The pool must not keep the output alive.
	encoders[coding].Put(w)
	return out.Bytes(), nil
}
