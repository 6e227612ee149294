package listen

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/socket"
)

const (
	// writeSlice is how much a client must take within one ClientTimeout.
	writeSlice = 256 << 10
	// A body up to copyBelow is cheaper to copy behind its head than to hand to
	// the kernel as a second buffer.
	copyBelow = 4 << 10
	// Over TLS, records are gathered into one write until they hold corkBelow bytes.
	corkBelow = 32 << 10
	// keptHead is the most scratch space for heads that a connection keeps.
	keptHead = 2 << 10
)

// Write sends p, bounded by the client timeout.
func (c *conn) Write(p []byte) (int, error) {
	c.writeBy.Store(c.after(c.server.opts.ClientTimeout))
	defer c.writeBy.Store(0)
	n, err := c.stream.Write(p)
	c.upload().NoteProgress()
	return n, err
}

// Inform implements Client.
func (c *conn) Inform(res *message.Response) {
	c.headMu.Lock()
	defer c.headMu.Unlock()
	if !c.replied && c.req.Version == "1.1" {
		_, _ = c.Write(append(res.AppendHead(nil), '\r', '\n'))
	}
}

// endHead settles whether the connection lives on, and closes the head.
func (c *conn) endHead(head []byte) []byte {
	if upload := c.upload(); upload != nil {
		c.headMu.Lock()
		defer c.headMu.Unlock()
		upload.NoteAnswer()
		c.keepAlive = c.keepAlive && !upload.Unfinished()
	}
	c.replied = true
	c.keepAlive = c.keepAlive && !c.server.Draining()
	switch {
	case !c.keepAlive:
		head = append(head, "Connection: close\r\n"...)
	case c.req.Version == "1.0":
		head = append(head, "Connection: keep-alive\r\n"...)
	}
	return append(head, '\r', '\n')
}

// Send implements Client.
func (c *conn) Send(head message.Head, extra message.Header, content message.Content) (err error) {
	buf := message.GetBuffer()
	defer buf.Release()
	out := c.endHead(extra.AppendTo(append(buf[:0], head.Text()...)))
	if !c.keepAlive {
		c.raw.Closing()
	}
	var offset, end int64
	if c.req.Method != http.MethodHead {
		end = content.Len()
	}
	if end > 0 && (end < copyBelow || c.scheme == "https") {
		first := content.At(0)
		first = first[:min(len(first), len(buf)/2)]
		out, offset = append(out, first...), int64(len(first))
	}
	var room [socket.MaxParts][]byte
	for parts := append(room[:0], out); err == nil && (len(parts) > 0 || offset < end); parts = parts[:0] {
		for limit := min(end, offset+writeSlice); offset < limit && len(parts) < len(room); {
			chunk := content.At(offset)
			parts = append(parts, chunk)
			offset += int64(len(chunk))
		}
		err = c.writeParts(parts)
		c.upload().NoteProgress()
	}
	if err != nil {
		c.abort()
	}
	return err
}

// writeParts is Write for several buffers.
func (c *conn) writeParts(parts [][]byte) error {
	c.writeBy.Store(c.after(c.server.opts.ClientTimeout))
	defer c.writeBy.Store(0)
	if c.scheme == "http" {
		return c.raw.WriteParts(parts)
	}
	// Only a few records are gathered at a time, because a slow client holds that copy for long.
	for len(parts) > 0 {
		var err error
		c.cork.Hold()
		for held := 0; len(parts) > 0 && held < corkBelow && err == nil; parts = parts[1:] {
			_, err = c.stream.Write(parts[0])
			held += len(parts[0])
		}
		if err := cmp.Or(c.cork.Release(), err); err != nil {
			return err
		}
	}
	return nil
}

// Stream implements Client.
func (c *conn) Stream(res *message.Response, extra message.Header) (written int64, err error) {
	head := extra.AppendTo(res.AppendHead(c.head[:0]))
	if cap(head) <= keptHead {
		c.head = head
	}
	if res.Tunnel != nil {
		return c.tunnel(append(head, '\r', '\n'), res.Tunnel)
	}
	if res.Body == nil || c.req.Method == http.MethodHead {
		_, err = c.Write(c.endHead(head))
	} else {
		chunked := res.Length == message.Unknown && c.req.Version == "1.1"
		if chunked {
			head = append(head, "Transfer-Encoding: chunked\r\n"...)
		} else if res.Length == message.Unknown {
			c.keepAlive = false
		}
		c.watcher.beforeResponse(c)
		written, err = message.Copy(c, c.endHead(head), res.Body, chunked)
		if err == nil && written < res.Length { // the client would wait for the rest
			err = message.ReadError{Err: io.ErrUnexpectedEOF}
		}
		// The framing shows this response to be short. A plain close lets the
		// client read what did arrive, which a reset might discard.
		if _, upstream := errors.AsType[message.ReadError](err); upstream && (chunked || res.Length != message.Unknown) {
			c.keepAlive = false
			return written, err
		}
	}
	if err != nil {
		c.abort()
	}
	return written, err
}

// tunnel joins the client and the upstream after a 101. When one side has
// finished sending, the other has one client timeout to do the same.
func (c *conn) tunnel(head []byte, upstream io.ReadWriteCloser) (int64, error) {
	c.watcher.stop(c)
	c.replied, c.keepAlive = true, false
	if _, err := c.Write(head); err != nil {
		return 0, err
	}
	hangUp := func() {
		_ = upstream.Close()
		_ = c.raw.Close()
	}
	relay := func(dst io.Writer, src io.Reader, closeWrite func() error) (int64, *time.Timer) {
		n, err := io.CopyBuffer(struct{ io.Writer }{dst}, struct{ io.Reader }{src}, make([]byte, 8<<10))
		if err != nil || closeWrite() != nil {
			hangUp()
		}
		return n, time.AfterFunc(c.server.opts.ClientTimeout, hangUp)
	}
	inbound := make(chan *time.Timer)
	go func() {
		_, timer := relay(upstream, c.in, func() error { return socket.CloseWrite(upstream) })
		inbound <- timer
	}()
	n, timer := relay(c, upstream, func() error { return socket.CloseWrite(c.stream) })
	(<-inbound).Stop()
	timer.Stop()
	return n, nil
}
