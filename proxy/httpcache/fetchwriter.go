package httpcache

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// fetchWriter is the http.ResponseWriter of a handler whose response the cache reads. Like that of
// net/http it holds bytes back until they fill its buffer, or the handler flushes or returns. A
// short response therefore arrives whole, with its length.
type fetchWriter struct {
	origin  *handlerOrigin
	fetch   *fetch
	steps   chan step // to Do
	release func()    // stops the cache's Close from waiting for the handler

	header   http.Header
	final    http.Header // header as it was at WriteHeader
	status   int
	stated   int64 // the Content-Length, or message.Unknown
	written  int64
	held     []byte
	started  bool           // Do has been given the response, or has gone
	pipe     *io.PipeWriter // for the body of a response that has started; nil if it has none, or that has ended
	trailer  http.Header    // is set before the body ends
	complete atomic.Bool    // the handler has flushed all that its Content-Length states
	hijacked chan error     // see handlerOrigin.hijacked
}

// step is a 1xx response, the final one, or why there is none.
type step struct {
	res *message.Response
	err error
}

const maxHeld = 32 << 10

func newFetchWriter(o *handlerOrigin, f *fetch) *fetchWriter {
	w := &fetchWriter{origin: o, fetch: f, steps: make(chan step), release: func() {}, header: http.Header{}, stated: message.Unknown}
	if o.contentType != nil {
		w.header["Content-Type"] = slices.Clone(o.contentType)
	}
	return w
}

// tell gives Do a step, unless it has stopped waiting.
func (w *fetchWriter) tell(s step) {
	select {
	case w.steps <- s:
	case <-w.fetch.request.Context().Done():
	}
}

func (w *fetchWriter) Header() http.Header { return w.header }

func (w *fetchWriter) WriteHeader(status int) {
	switch {
	case status < 100 || status > 999:
		panic(fmt.Sprint("invalid WriteHeader code ", status))
	case w.status != 0 || w.hijacked != nil || status == http.StatusContinue:
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		w.tell(step{res: &message.Response{Status: status, Header: responseFields(w.header), Length: message.Unknown}})
	default:
		w.status, w.final = status, w.header.Clone()
		if length, isStated := message.ParseDigits(w.final.Get("Content-Length")); isStated {
			w.stated = length
		}
	}
}

func (w *fetchWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.hijacked != nil:
		return 0, http.ErrHijacked
	case len(p) == 0:
		return 0, nil
	case message.Bodiless(w.status):
		return 0, http.ErrBodyNotAllowed
	case w.stated != message.Unknown && w.written+int64(len(p)) > w.stated:
		return 0, http.ErrContentLength
	}
	w.written += int64(len(p))
	for rest := p; len(rest) > 0; {
		if len(w.held) == maxHeld {
			if err := w.writeHeld(); err != nil {
				return len(p) - len(rest), err
			}
		}
		n := min(len(rest), maxHeld-len(w.held))
		w.held, rest = append(w.held, rest[:n]...), rest[n:]
	}
	return len(p), nil
}

func (w *fetchWriter) Flush() { _ = w.FlushError() }

// FlushError is what http.ResponseController looks for.
func (w *fetchWriter) FlushError() error {
	if w.hijacked != nil {
		return http.ErrHijacked
	}
	w.WriteHeader(http.StatusOK)
	if w.written == w.stated && w.hasBody() && w.final["Trailer"] == nil && !w.complete.Load() {
		return w.endEarly()
	}
	return w.writeHeld()
}

// writeHeld starts the response if need be, and passes on the bytes that are held back.
func (w *fetchWriter) writeHeld() (err error) {
	if !w.started {
		w.startStreaming()
	}
	if w.pipe != nil && len(w.held) > 0 {
		_, err = w.pipe.Write(w.held)
	}
	w.held = w.held[:0]
	return err
}

// endEarly ends a body that has all of its stated length, as a client of net/http would find it.
// The handler may have more to do, for which it gets the cache's timeout.
func (w *fetchWriter) endEarly() error {
	if w.started {
		if err := w.writeHeld(); err != nil {
			return err
		}
	}
	c := w.origin.cache
	grace, stop := context.WithTimeout(c.cache.Life(), c.timeout)
	context.AfterFunc(w.fetch.request.Context(), stop)
	w.fetch.follow(grace)
	w.complete.Store(true)
	if w.started {
		w.endBody(nil)
	} else {
		w.tellFinal(w.wholeResponse())
	}
	return nil
}

// response returns the head of the final response.
func (w *fetchWriter) response() *message.Response {
	w.WriteHeader(http.StatusOK)
	w.started = true
	_, typed := w.final["Content-Type"]
	if !typed && len(w.held) > 0 && w.final.Get("Content-Encoding") == "" {
		w.final.Set("Content-Type", http.DetectContentType(w.held))
	}
	return &message.Response{Status: w.status, Header: responseFields(w.final), Length: w.stated}
}

func (w *fetchWriter) hasBody() bool {
	return w.fetch.request.Method != http.MethodHead && !message.Bodiless(w.status)
}

func (w *fetchWriter) newBody(source io.Reader, length int64) *fetchedBody {
	end := func() {
		if !w.complete.Load() {
			w.fetch.end()
		}
	}
	return &fetchedBody{fetch: w.fetch, source: source, left: length, trailer: func() http.Header { return w.trailer }, end: end}
}

func (w *fetchWriter) startStreaming() {
	res := w.response()
	if w.hasBody() {
		reader, writer := io.Pipe()
		ctx := w.fetch.request.Context()
		context.AfterFunc(ctx, func() { _ = writer.CloseWithError(context.Cause(ctx)) }) // This ends a wait on either side.
		w.pipe, res.Body = writer, w.newBody(reader, res.Length)
	}
	w.tellFinal(res)
}

func (w *fetchWriter) tellFinal(res *message.Response) {
	if res.Status == http.StatusSwitchingProtocols {
		w.tell(step{err: errors.New("httpcache: the handler has switched protocols for a request without Upgrade")})
	} else {
		w.tell(step{res: res})
	}
}

// finish is called when the handler has returned, or has panicked.
func (w *fetchWriter) finish(panicked error) {
	defer w.fetch.end()
	switch {
	case w.hijacked != nil:
		w.hijacked <- panicked
	case panicked != nil && !w.started:
		w.tell(step{err: panicked})
	case panicked != nil:
		w.endBody(panicked)
	case w.pipe != nil:
		w.collectTrailer()
		w.endBody(w.writeHeld())
	case w.started:
	case w.fetch.request.Context().Err() == nil: // Otherwise the handler may have given up, and Do has.
		w.tellFinal(w.wholeResponse())
	}
}

// endBody ends a body that is streaming: well if err is nil, unless the fetch has been cancelled.
// A handler that gives up for that reason just returns, and what it has written is not the whole.
func (w *fetchWriter) endBody(err error) {
	if w.pipe != nil {
		_ = w.pipe.CloseWithError(cmp.Or(err, context.Cause(w.fetch.request.Context())))
		w.pipe = nil
	}
}

// wholeResponse returns the response of a handler that has returned without a flush.
func (w *fetchWriter) wholeResponse() *message.Response {
	res := w.response()
	w.collectTrailer()
	if res.Length == message.Unknown && len(w.trailer) == 0 && (w.hasBody() || w.written > 0) {
		res.Length = w.written
	}
	if w.hasBody() {
		body := w.newBody(bytes.NewReader(w.held), res.Length)
		body.ready, res.Body = true, body
	}
	return res
}

// collectTrailer finds the trailer in both of the ways that net/http offers.
func (w *fetchWriter) collectTrailer() {
	w.trailer = http.Header{}
	for _, line := range w.final["Trailer"] {
		for name := range strings.SplitSeq(line, ",") {
			name = http.CanonicalHeaderKey(message.Trim(name))
			if values := w.header[name]; len(values) > 0 && httpguts.ValidTrailerHeader(name) {
				w.trailer[name] = slices.Clone(values)
			}
		}
	}
	for key, values := range w.header {
		if name, isTrailer := strings.CutPrefix(key, http.TrailerPrefix); isTrailer {
			w.trailer[http.CanonicalHeaderKey(name)] = slices.Clone(values)
		}
	}
}

// errHijacked sends those who wait for the response to fetch their own.
var errHijacked = fmt.Errorf("httpcache: the handler has taken the connection: %w", message.ErrLeaderOnly)

// Hijack implements http.Hijacker. It works while the request that the fetch was made from is
// still waiting for a header.
func (w *fetchWriter) Hijack() (conn net.Conn, buffers *bufio.ReadWriter, err error) {
	o := w.origin
	err = o.withClient(func(client http.ResponseWriter) error {
		if w.started || o.answered.Load() {
			return errNoClient
		}
		if w.status != 0 && canHijack(client) {
			maps.Copy(client.Header(), w.final)
			client.WriteHeader(w.status)
			_, _ = client.Write(w.held)
		}
		conn, buffers, err = http.NewResponseController(client).Hijack()
		if err == nil {
			w.hijacked = make(chan error, 1)
			o.hijacked = w.hijacked
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	w.fetch.follow(o.template.Context()) // From now on the handler serves its own request, and ends with that.
	w.release()
	w.tell(step{err: errHijacked})
	return conn, buffers, nil
}

func canHijack(w http.ResponseWriter) bool {
	for {
		switch inner := w.(type) {
		case http.Hijacker:
			return true
		case interface{ Unwrap() http.ResponseWriter }:
			w = inner.Unwrap()
		default:
			return false
		}
	}
}

// SetWriteDeadline is what http.ResponseController looks for. A handler that streams for long needs it.
func (w *fetchWriter) SetWriteDeadline(deadline time.Time) error {
	return w.origin.withClient(func(client http.ResponseWriter) error {
		return http.NewResponseController(client).SetWriteDeadline(deadline)
	})
}

// SetReadDeadline is what http.ResponseController looks for.
func (w *fetchWriter) SetReadDeadline(deadline time.Time) error {
	return w.origin.withClient(func(client http.ResponseWriter) error {
		return http.NewResponseController(client).SetReadDeadline(deadline)
	})
}

// CloseNotify is deprecated in net/http, but some frameworks still panic without it.
func (w *fetchWriter) CloseNotify() <-chan bool { return closeNotify(w.fetch.request.Context()) }

func closeNotify(ctx context.Context) <-chan bool {
	gone := make(chan bool, 1)
	context.AfterFunc(ctx, func() { gone <- true })
	return gone
}
