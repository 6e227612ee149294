package http3

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// stream is the listen.Client of an HTTP/3 request.
type stream struct {
	conn    *conn
	w       http.ResponseWriter
	control *http.ResponseController
	r       *http.Request
	timeout time.Duration   // how long the client may keep a read or a write waiting
	upload  *message.Upload // nil if the request has no body
	source  bodySource
	broken  bool // the response has no clean end

	mu       sync.Mutex // an upload's goroutine may send 100 Continue
	answered bool
}

func (st *stream) WillWait() context.Context { return st.r.Context() }

func (st *stream) Answered() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.answered
}

// addFields adds to the response's header. It copies the text, because quic-go still reads
// that after the handler has returned.
func (st *stream) addFields(prefix string, fields message.Header) {
	for _, f := range fields {
		st.w.Header().Add(strings.Clone(prefix+f.Name), strings.Clone(f.Value))
	}
}

// allowWrite starts the time limit on a write. A client that is taking its response has not
// stalled in its upload.
func (st *stream) allowWrite() {
	_ = st.control.SetWriteDeadline(time.Now().Add(st.timeout))
	st.upload.NoteProgress()
}

func (st *stream) Inform(res *message.Response) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if !st.answered {
		st.addFields("", res.Header)
		st.allowWrite()
		st.w.WriteHeader(res.Status)
		clear(st.w.Header())
	}
}

// writeHeader sets the header, which leaves with the first write or flush.
func (st *stream) writeHeader(res *message.Response, extra message.Header) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.answered = true
	st.upload.NoteAnswer()
	header := st.w.Header()
	header["Content-Type"] = nil // or quic-go would guess one
	st.addFields("", res.Header)
	st.addFields("", extra)
	if res.Length != message.Unknown && !message.Bodiless(res.Status) {
		header.Set("Content-Length", strconv.FormatInt(res.Length, 10))
	}
	st.w.WriteHeader(res.Status)
}

const (
	// writeSlice is how much a client must take within one ClientTimeout.
	writeSlice = 16 << 10
	// maxYields is for how many client timeouts a stream may wait while others use the connection.
	// quic-go follows the client's priorities, and sends nothing of a less urgent response.
	maxYields = 60
)

// patiently repeats a write that has run out of time while other streams went on.
func (st *stream) patiently(write func() error) (err error) {
	for range maxYields {
		before := st.conn.writes.Load()
		st.allowWrite()
		err = write()
		if err == nil {
			st.conn.writes.Add(1)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || st.conn.writes.Load() == before {
			break
		}
	}
	return err
}

func (st *stream) write(p []byte) (err error) {
	for len(p) > 0 && err == nil {
		slice := p[:min(len(p), writeSlice)]
		p = p[len(slice):]
		err = st.patiently(func() error {
			n, err := st.w.Write(slice)
			slice = slice[n:]
			return err
		})
	}
	return err
}

func (st *stream) flush() error { return st.patiently(st.control.Flush) }

// finish ends a response. It flushes, so that quic-go adds no Content-Length of its own.
func (st *stream) finish(err error) error {
	if err == nil {
		err = st.flush()
	}
	st.broken = err != nil
	return err
}

func (st *stream) Send(head message.Head, extra message.Header, content message.Content) (err error) {
	st.writeHeader(head.Response(), extra)
	for offset := int64(0); st.r.Method != http.MethodHead && offset < content.Len() && err == nil; {
		chunk := content.At(offset)
		offset += int64(len(chunk))
		err = st.write(chunk)
	}
	return st.finish(err)
}

func (st *stream) Stream(res *message.Response, extra message.Header) (written int64, err error) {
	st.writeHeader(res, extra)
	if res.Body == nil || st.r.Method == http.MethodHead {
		return 0, st.finish(nil)
	}
	buf := message.GetBuffer()
	defer buf.Release()
	for {
		if !res.Body.Ready() {
			if err := st.flush(); err != nil {
				return written, st.finish(err)
			}
		}
		n, readErr := res.Body.Read(buf[:])
		if err := st.write(buf[:n]); err != nil {
			return written, st.finish(err)
		}
		written += int64(n)
		if errors.Is(readErr, io.EOF) {
			err = st.finish(nil)
			st.addFields(http.TrailerPrefix, res.Body.Trailer())
			return written, err
		}
		if readErr != nil {
			return written, st.finish(readErr)
		}
	}
}
