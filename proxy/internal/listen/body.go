package listen

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// requestBody reads an HTTP/1 request's content. It may be read on another
// goroutine; once Close has returned, nothing touches the connection through it.
type requestBody struct {
	conn *conn
	end  chan struct{} // closed when ended is set

	ended, closed atomic.Bool

	mu      sync.Mutex // held while reading
	decoder message.Decoder
	expects bool // the client waits for 100 Continue
}

func newRequestBody(c *conn) *requestBody {
	return &requestBody{
		conn: c, end: make(chan struct{}), decoder: message.NewDecoder(c.in, c.req.Length),
		expects: c.req.Version == "1.1" && c.req.Header.Lists("Expect", "100-continue"),
	}
}

func (b *requestBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended.Load() {
		return 0, io.EOF
	}
	if b.closed.Load() {
		return 0, message.ErrClosed
	}
	if b.expects {
		b.expects = false
		b.conn.inform(&message.Response{Status: http.StatusContinue})
	}
	b.conn.limitRead(b.conn.server.opts.ClientTimeout)
	n, err := b.decoder.Read(p)
	switch {
	case !b.conn.limitRead(0):
		err = os.ErrDeadlineExceeded
	case errors.Is(err, io.EOF):
		b.ended.Store(true)
		close(b.end)
	case err != nil && b.closed.Load():
		err = message.ErrClosed
	}
	return n, err
}

func (b *requestBody) Close() error {
	interrupt := !b.closed.Swap(true) && !b.ended.Load()
	if interrupt {
		_ = b.conn.raw.SetReadDeadline(longAgo)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if interrupt {
		_ = b.conn.raw.SetReadDeadline(never)
	}
	return nil
}

func (b *requestBody) Ready() bool             { return false }
func (b *requestBody) Trailer() message.Header { return b.decoder.Trailer() }
