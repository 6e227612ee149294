package listen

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

// quicStream is the Client of an HTTP/3 request.
type quicStream struct {
	conn    *quicConn
	w       http.ResponseWriter
	control *http.ResponseController
	r       *http.Request
	timeout time.Duration // for each read and each write
	body    *quicBody     // nil if there is none
	broken  bool          // the response has no clean end

	mu       sync.Mutex // an upload's goroutine may send 100 Continue
	answered bool
}

func (st *quicStream) WillWait() context.Context { return st.r.Context() }

func (st *quicStream) Answered() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.answered
}

func (st *quicStream) end() {
	if st.body != nil {
		_ = st.body.Close()
	}
}

// addFields copies the text, since quic-go still reads it after the handler has returned.
func (st *quicStream) addFields(prefix string, fields message.Header) {
	for _, f := range fields {
		st.w.Header().Add(strings.Clone(prefix+f.Name), strings.Clone(f.Value))
	}
}

func (st *quicStream) allowWrite() {
	_ = st.control.SetWriteDeadline(time.Now().Add(st.timeout))
	if st.body != nil { // a client that is taking its response has not stalled
		st.body.allowRead()
	}
}

func (st *quicStream) Inform(res *message.Response) {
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
func (st *quicStream) writeHeader(res *message.Response, extra message.Header) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.answered = true
	if st.body != nil && strings.HasPrefix(st.r.Header.Get("Content-Type"), "application/grpc") {
		st.body.unhurried.Store(true)
	}
	header := st.w.Header()
	header["Content-Type"] = nil // or one would be guessed
	st.addFields("", res.Header)
	st.addFields("", extra)
	if res.Length != message.Unknown && !message.Bodiless(res.Status) {
		header.Set("Content-Length", strconv.FormatInt(res.Length, 10))
	}
	st.w.WriteHeader(res.Status)
}

const (
	// quicSlice is how much a client must take within one ClientTimeout.
	quicSlice = 16 << 10
	// maxYields is for how many of those a stream may wait while others take the connection.
	// quic-go follows the client's priorities, and sends nothing of a less urgent response.
	maxYields = 60
)

// patiently repeats a write that has run out of time while other streams went on.
func (st *quicStream) patiently(write func() error) (err error) {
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

func (st *quicStream) write(p []byte) (err error) {
	for len(p) > 0 && err == nil {
		slice := p[:min(len(p), quicSlice)]
		p = p[len(slice):]
		err = st.patiently(func() error {
			n, err := st.w.Write(slice)
			slice = slice[n:]
			return err
		})
	}
	return err
}

func (st *quicStream) flush() error { return st.patiently(st.control.Flush) }

// finish ends a response. It flushes, so that quic-go makes no length up.
func (st *quicStream) finish(err error) error {
	if err == nil {
		err = st.flush()
	}
	st.broken = err != nil
	return err
}

func (st *quicStream) Send(head message.Head, extra message.Header, content message.Content) (err error) {
	st.writeHeader(head.Response(), extra)
	for offset := int64(0); st.r.Method != http.MethodHead && offset < content.Len() && err == nil; {
		chunk := content.At(offset)
		offset, err = offset+int64(len(chunk)), st.write(chunk)
	}
	return st.finish(err)
}

func (st *quicStream) Stream(res *message.Response, extra message.Header) (written int64, err error) {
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
		} else if readErr != nil {
			return written, st.finish(readErr)
		}
	}
}
