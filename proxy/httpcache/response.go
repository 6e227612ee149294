package httpcache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
)

// maxCopied is the largest stored body that a response gets a copy of. It then holds nothing of the cache.
const maxCopied = 16 << 10

// newResponse returns the exchange's reply as the response to r. held means that the response's
// body will end the exchange.
func newResponse(x *exchange, r *http.Request) (res *http.Response, held bool) {
	reply := x.Reply(x, "")
	res = &http.Response{Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: make(http.Header, 12), Body: http.NoBody, Request: r}
	res.StatusCode, res.ContentLength = addReplyHeader(res.Header, reply)
	res.Status = statusLine(res.StatusCode, reply)
	x.sent.Status = res.StatusCode
	if message.Bodiless(res.StatusCode) {
		res.ContentLength = 0
	}
	source := bodyOf(reply)
	switch {
	case source == nil || r.Method == http.MethodHead:
		return res, false
	case reply.Response == nil && res.ContentLength <= maxCopied:
		content := make([]byte, res.ContentLength)
		_, _ = io.ReadFull(source, content) // It lies in memory.
		body := new(copiedBody)
		body.Reset(content)
		res.Body, x.sent.Bytes = body, res.ContentLength
		return res, false
	}
	announceTrailer(res)
	res.Body = newResponseBody(x, source, res)
	return res, true
}

func statusLine(status int, reply *respond.Reply) string {
	if res := reply.Response; res != nil {
		return strconv.Itoa(status) + " " + cmp.Or(res.Phrase, http.StatusText(status))
	}
	line, _, _ := strings.Cut(reply.Head.Text()[len("HTTP/1.1 "):], "\r\n")
	if line == "200 OK" {
		return "200 OK"
	}
	return strings.Clone(line)
}

// announceTrailer moves the names in the Trailer field to res.Trailer, as net/http does.
func announceTrailer(res *http.Response) {
	for _, line := range res.Header["Trailer"] {
		if res.Trailer == nil {
			res.Trailer = http.Header{}
		}
		for name := range strings.SplitSeq(line, ",") {
			res.Trailer[http.CanonicalHeaderKey(message.Trim(name))] = nil
		}
	}
	delete(res.Header, "Trailer")
}

// bodyOf returns a reply's content, or nil if it has none.
func bodyOf(reply *respond.Reply) message.Body {
	switch {
	case reply.Response != nil:
		return reply.Response.Body
	case reply.Content.Len() == 0:
		return nil
	}
	return &contentBody{content: reply.Content}
}

// contentBody is the message.Body of content that lies in memory.
type contentBody struct {
	content message.Content
	offset  int64
}

func (b *contentBody) Read(p []byte) (int, error) {
	if b.offset == b.content.Len() {
		return 0, io.EOF
	}
	n := copy(p, b.content.At(b.offset))
	b.offset += int64(n)
	return n, nil
}

func (*contentBody) Ready() bool             { return true }
func (*contentBody) Trailer() message.Header { return nil }
func (*contentBody) Close() error            { return nil }

type copiedBody struct{ bytes.Reader }

func (*copiedBody) Close() error { return nil }

// responseBody is a body that reads from the cache. The exchange ends at the body's end or its
// Close, or else when the collector finds that the caller has dropped it.
type responseBody struct {
	*reading
	response *http.Response // for its Trailer
	cleanup  runtime.Cleanup
}

// reading is the part of a responseBody that its cleanup needs.
type reading struct {
	interrupt context.CancelFunc // ends a Read that waits

	mu       sync.Mutex // guards the fields below, and is held during a Read
	exchange *exchange
	source   message.Body
	err      error // is set once the exchange has ended
}

func newResponseBody(x *exchange, source message.Body, res *http.Response) *responseBody {
	x.WillWait()
	b := &responseBody{reading: &reading{interrupt: x.cancel, exchange: x, source: source}, response: res}
	b.cleanup = runtime.AddCleanup(b, func(r *reading) { go r.close() }, b.reading)
	return b
}

func (b *responseBody) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil || len(p) == 0 {
		return 0, b.err
	}
	x := b.exchange
	err = x.ctx.Err()
	if err == nil {
		n, err = b.source.Read(p)
	}
	x.sent.Bytes += int64(n)
	switch {
	case err == nil:
		runtime.KeepAlive(b)
		return n, nil
	case errors.Is(err, io.EOF):
		err = io.EOF
		b.fillTrailer()
	case x.parent.Err() != nil:
		err = context.Cause(x.parent)
	case x.ctx.Err() != nil:
		err = http.ErrBodyReadAfterClose
	}
	b.cleanup.Stop()
	b.end(err)
	raise(err)
	return n, err
}

func (b *responseBody) fillTrailer() {
	trailer := b.source.Trailer()
	if len(trailer) == 0 {
		return
	}
	if b.response.Trailer == nil {
		b.response.Trailer = http.Header{}
	}
	addFields(b.response.Trailer, message.Head{}, trailer, nil)
}

func (b *responseBody) Close() error {
	b.cleanup.Stop()
	b.close()
	return nil
}

func (r *reading) close() {
	r.interrupt()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.end(http.ErrBodyReadAfterClose)
	}
}

func (r *reading) end(err error) {
	r.exchange.end()
	r.exchange, r.source, r.err = nil, nil, err
}
