package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/socket"
)

const (
	maxResponseHead = 256 << 10
	maxInterim      = 128
)

// call is one request and its response on a conn, and the response's Body.
type call struct {
	message.Decoder
	conn      *conn
	upload    *upload
	unwatch   func() bool // stops ctx from aborting the call, if it has not yet
	keepAlive bool
	finished  atomic.Bool
	response  message.Response
}

func (c *conn) roundTrip(ctx context.Context, req *message.Request, host string, inform message.Inform) (*message.Response, failure) {
	k := &call{conn: c, unwatch: message.OnEnd(ctx, c.abort)}
	heard, err := k.exchange(req, host, inform)
	if err == nil {
		return &k.response, failure{}
	}
	k.finish(false)
	f := failure{err: timeoutOr(err), reused: c.reused, spent: heard || k.upload != nil}
	if k.upload != nil && k.upload.clientErr != nil {
		f.err = fmt.Errorf("%w: %w", message.ErrClientBody, k.upload.clientErr)
	}
	return nil, f
}

// exchange sends the request and reads the response's head. heard reports
// whether the upstream had begun to answer this request.
func (k *call) exchange(req *message.Request, host string, inform message.Inform) (heard bool, err error) {
	c := k.conn
	if err := k.send(req, host); err != nil {
		return false, err
	}
	if _, err := c.in.Peek(1); err != nil {
		return false, err
	}
	for range maxInterim {
		head, err := message.ReadBlock(c.in, maxResponseHead)
		if err != nil {
			return true, err
		}
		res := &k.response
		*res, err = message.ParseHead(head)
		if err != nil {
			return true, err
		}
		if res.Status == http.StatusBadRequest {
			if err := c.complaintOfPlainHTTP(); err != nil {
				return true, err
			}
		}
		switch {
		case res.Status == http.StatusContinue:
			k.upload.proceed()
		case res.Status == http.StatusRequestTimeout && c.reused && req.Body == nil && req.Idempotent():
			return false, errors.New("the upstream timed out an idle connection")
		case res.Status >= http.StatusOK || res.Status == http.StatusSwitchingProtocols:
			if res.Status == http.StatusSwitchingProtocols {
				k.upload.proceed()
			}
			k.upload.answered()
			return true, k.attachBody(req, strings.HasPrefix(head, "HTTP/1.1"))
		case inform != nil:
			res.Header = res.Header.EndToEnd(nil)
			inform(&message.Response{Status: res.Status, Phrase: res.Phrase, Header: res.Header, Length: message.Unknown})
		}
	}
	return true, errors.New("too many interim responses")
}

// send writes the request's head and starts its body. On an idle connection that
// is not quiet, it or the read that follows fails with socket.ErrNotQuiet.
func (k *call) send(req *message.Request, host string) error {
	c := k.conn
	head := appendRequestHead(c.head[:0], req, host)
	if cap(head) <= c.in.Size() {
		c.head = head
	}
	// The usual request is plain, and so small that its write cannot block. It is left
	// to the first read (socket.Conn.WriteOnRead), which checks in the same call that the
	// upstream has not closed the idle connection. Any other is checked and written here.
	deferred := c.reused && req.Body == nil && len(head) <= c.in.Size() && c.Conn == net.Conn(c.raw) && c.in.Buffered() == 0
	if c.reused && !deferred && !c.quiet() {
		return socket.ErrNotQuiet
	}
	// A little slack lets one deadline serve many requests.
	if timeout := c.address.opts.Timeout; !deferred || time.Until(c.readDeadline) < timeout {
		c.resetReadDeadline(time.Now().Add(timeout + min(timeout/64, 100*time.Millisecond)))
	}
	if deferred {
		c.raw.WriteOnRead(head)
		return nil
	}
	if _, err := (timedWriter{c}).Write(head); err != nil || req.Body == nil {
		return err
	}
	k.upload = startUpload(c, req)
	return nil
}

func appendRequestHead(dst []byte, req *message.Request, host string) []byte {
	dst = append(append(append(dst, req.Method...), ' '), req.Target...)
	dst = append(append(append(dst, " HTTP/1.1\r\nHost: "...), host...), '\r', '\n')
	dst = req.Header.AppendTo(dst)
	switch {
	case req.Length == message.Unknown:
		dst = append(dst, "Transfer-Encoding: chunked\r\n"...)
	case req.Length > 0 || req.Sized:
		dst = message.AppendLength(dst, req.Length)
	}
	if req.Upgrade != "" {
		dst = append(append(append(dst, "Connection: Upgrade\r\nUpgrade: "...), req.Upgrade...), '\r', '\n')
	} else if req.WantsTrailers {
		dst = append(dst, "Connection: TE\r\nTE: trailers\r\n"...)
	}
	return append(dst, '\r', '\n')
}

// attachBody finds where the response ends (RFC 9112 section 6.3).
func (k *call) attachBody(req *message.Request, http11 bool) error {
	res := &k.response
	if res.Status == http.StatusSwitchingProtocols {
		protocol := res.Header.Joined("Upgrade")
		if req.Upgrade == "" || protocol == "" {
			return errors.New("the upstream switched protocols unasked")
		}
		if !k.upload.await() { // the new protocol begins where the request ends
			return errors.New("the upstream switched protocols without taking the request's body")
		}
		k.conn.resetReadDeadline(time.Time{})
		res.Header = append(res.Header.EndToEnd(nil),
			message.Field{Name: "Connection", Value: "Upgrade"}, message.Field{Name: "Upgrade", Value: protocol})
		res.Tunnel = tunnel{k}
		return nil
	}
	framing, sized, err := responseFraming(res.Header)
	if err != nil {
		return err
	}
	keepAlive := http11
	for option := range res.Header.List("Connection") {
		if strings.EqualFold(option, "close") {
			keepAlive = false
			break
		}
		keepAlive = keepAlive || strings.EqualFold(option, "keep-alive")
	}
	bodiless := req.Method == http.MethodHead || message.Bodiless(res.Status)
	k.keepAlive = keepAlive && (framing >= 0 || !sized && (bodiless || framing == message.Chunked)) &&
		(framing <= 0 || res.Status != http.StatusNoContent)
	res.Header, res.Length = res.Header.EndToEnd(nil), max(framing, message.Unknown)
	if bodiless || framing == 0 {
		k.finish(true)
		return nil
	}
	if framing < 0 || framing > int64(k.conn.in.Buffered()) { // the timeout was for the head
		k.conn.resetReadDeadline(time.Time{})
	}
	k.Decoder, res.Body = message.NewDecoder(k.conn.in, framing), k
	return nil
}

// responseFraming returns a length, Chunked or UntilClose, and whether there is a
// Content-Length, even one that a transfer coding overrules.
func responseFraming(h message.Header) (framing int64, sized bool, err error) {
	framing = message.UntilClose
	var coding string
	for _, f := range h {
		switch {
		case f.Is("Transfer-Encoding"):
			coding += "," + strings.ToLower(f.Value)
		case f.Is("Content-Length"):
			for member := range strings.SplitSeq(f.Value, ",") {
				n, ok := message.ParseDigits(message.Trim(member))
				if !ok || sized && n != framing {
					err = fmt.Errorf("invalid Content-Length %.40q", f.Value)
				}
				framing, sized = n, true
			}
		}
	}
	switch {
	case coding == "":
		return framing, sized, err
	case coding == ",chunked":
		return message.Chunked, sized, nil
	case strings.Contains(coding, "chunked") || strings.Contains(coding, "gzip") ||
		strings.Contains(coding, "deflate") || strings.Contains(coding, "compress"):
		// Larder never offers these, and could not pass the bytes on as content.
		return 0, sized, fmt.Errorf("unsupported Transfer-Encoding %.40q", coding[1:])
	}
	return message.UntilClose, sized, nil
}

func (k *call) Read(p []byte) (int, error) {
	n, err := k.Decoder.Read(p)
	if err != nil {
		k.finish(errors.Is(err, io.EOF))
	}
	return n, err
}

func (k *call) Close() error {
	k.finish(false)
	return nil
}

// finish ends the call. The connection is kept only if both messages went by whole.
func (k *call) finish(whole bool) {
	if k.finished.Swap(true) {
		return
	}
	if k.unwatch() && whole && k.keepAlive && k.upload.sent() {
		k.conn.release()
		return
	}
	k.conn.close()
	k.upload.stop()
}

// tunnel is a connection after a 101.
type tunnel struct{ call *call }

func (t tunnel) Read(p []byte) (int, error)  { return t.call.conn.in.Read(p) }
func (t tunnel) Write(p []byte) (int, error) { return t.call.conn.Write(p) }
func (t tunnel) CloseWrite() error           { return socket.CloseWrite(t.call.conn.Conn) }

// Close may be called from either direction's goroutine.
func (t tunnel) Close() error {
	t.call.finish(false)
	return nil
}
