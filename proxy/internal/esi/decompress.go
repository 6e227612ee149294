package esi

import (
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	brotli "github.com/molecule-man/go-brrr"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// maxWindow is the most that zstd may ask for as a content coding (RFC 9659).
const maxWindow = 8 << 20

var decompressors = map[string]func(io.Reader) (io.Reader, error){
	"gzip":    func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) },
	"deflate": func(r io.Reader) (io.Reader, error) { return zlib.NewReader(r) },
	"br":      func(r io.Reader) (io.Reader, error) { return brotli.NewReader(r), nil },
	"zstd": func(r io.Reader) (io.Reader, error) { // with a concurrency of one it starts no goroutine, and needs no Close
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	},
}

// Decompress undoes a response's Content-Encoding as its body is read. Its ETag
// becomes weak, because the upstream gave it to the compressed bytes.
func Decompress(res *message.Response) error {
	coding := strings.ToLower(res.Header.Joined("Content-Encoding"))
	if !message.IsEncoded(coding) {
		return nil
	}
	open, known := decompressors[strings.TrimPrefix(coding, "x-")]
	if !known {
		return fmt.Errorf("cannot read ESI in the content coding %.40q", coding)
	}
	res.Header = res.Header.Without("Content-Encoding", "Content-MD5", "Content-Digest", "Repr-Digest", "Accept-Ranges").WithWeakETag()
	if res.Body != nil {
		res.Body = &decompressing{Body: res.Body, open: open}
	}
	if res.Length != 0 {
		res.Length = message.Unknown
	}
	return nil
}

// decompressing opens its decompressor at the first Read, because opening it reads from the body.
type decompressing struct {
	message.Body
	open  func(io.Reader) (io.Reader, error)
	plain io.Reader
	err   error
}

func (d *decompressing) Read(p []byte) (n int, err error) {
	if d.plain == nil && d.err == nil {
		d.plain, d.err = d.open(d.Body)
	}
	if d.err == nil {
		n, d.err = d.plain.Read(p)
	}
	return n, d.err
}
