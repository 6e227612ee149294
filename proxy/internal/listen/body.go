package listen

import (
	"errors"
	"io"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// bodySource is the message.UploadSource of an HTTP/1 request.
type bodySource struct {
	message.Decoder
	conn   *conn
	upload message.Upload
	end    chan struct{} // closed once the whole body has been taken from the connection
}

// openBody gives the connection's request its body.
func (c *conn) openBody() {
	b := &bodySource{Decoder: message.NewDecoder(c.in, c.req.Length), conn: c, end: make(chan struct{})}
	b.upload.Open(&c.req, b)
	c.body.Store(b)
}

// upload returns the body of the request that is being served, or nil.
func (c *conn) upload() *message.Upload {
	if b := c.body.Load(); b != nil {
		return &b.upload
	}
	return nil
}

func (b *bodySource) Read(p []byte) (int, error) {
	n, err := b.Decoder.Read(p)
	if errors.Is(err, io.EOF) {
		close(b.end)
	}
	return n, err
}

func (b *bodySource) Continue() { b.conn.Inform(&message.Response{Status: http.StatusContinue}) }

// Interrupt leaves the deadline in place, because a connection with an unfinished body
// carries no further request.
func (b *bodySource) Interrupt() { _ = b.conn.raw.SetReadDeadline(longAgo) }
