package http3

import (
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// endWait is how long a request without a length is given to show that it has no content.
// After that it is sent on as a request with content.
const endWait = 50 * time.Millisecond

// bodySource is the message.UploadSource of an HTTP/3 request.
type bodySource struct {
	stream *stream
	// first delivers a read that began before the handler did. It is nil if there was no such
	// read, or once its result has been taken.
	first chan firstRead
}

type firstRead struct {
	content [1]byte
	n       int
	err     error
}

// openBody gives the request its body, if it has one. It fails if the stream breaks off or
// stalls before that is known.
func (st *stream) openBody(req *message.Request) error {
	st.source.stream = st
	req.Sized = req.Header.Has("Content-Length")
	req.Length = st.r.ContentLength
	if !req.Sized {
		var err error
		req.Length, err = st.source.lookAhead(req)
		if err != nil {
			return err
		}
	}
	if req.Length != 0 {
		st.upload = new(message.Upload)
		st.upload.Open(req, &st.source)
		st.conn.addUpload(st.upload)
	}
	return nil
}

// closeBody ends the upload, after which nothing reads from the stream.
func (st *stream) closeBody() {
	if st.upload == nil {
		return
	}
	_ = st.upload.Close()
	st.conn.removeUpload(st.upload)
	if st.source.first != nil {
		<-st.source.first
	}
}

// lookAhead returns the length of a request without Content-Length, which is zero or
// message.Unknown. In HTTP/3 only the end of the stream says that there is no content.
func (b *bodySource) lookAhead(req *message.Request) (length int64, err error) {
	var first firstRead
	if (req.Method == http.MethodGet || req.Method == http.MethodHead) && !req.ExpectsContinue() {
		// A GET with a body bypasses the cache, so a late packet must not make it look like one.
		_ = b.stream.control.SetReadDeadline(time.Now().Add(b.stream.timeout))
		first = b.readFirst()
		_ = b.stream.control.SetReadDeadline(time.Time{})
	} else {
		result := make(chan firstRead, 1)
		go func() { result <- b.readFirst() }()
		select {
		case first = <-result:
		case <-time.After(endWait):
			b.first = result
			return message.Unknown, nil
		}
	}
	switch {
	case errors.Is(first.err, io.EOF):
		return 0, nil
	case first.err != nil:
		return 0, first.err
	}
	b.first = make(chan firstRead, 1)
	b.first <- first
	return message.Unknown, nil
}

func (b *bodySource) readFirst() (first firstRead) {
	first.n, first.err = io.ReadFull(b.stream.r.Body, first.content[:])
	return first
}

func (b *bodySource) Read(p []byte) (int, error) {
	if b.first == nil {
		return b.stream.r.Body.Read(p)
	}
	first := <-b.first
	b.first = nil
	return copy(p, first.content[:first.n]), first.err
}

func (b *bodySource) Trailer() message.Header { return message.FromHTTP(b.stream.r.Trailer) }
func (b *bodySource) Continue()               { b.stream.Inform(&message.Response{Status: http.StatusContinue}) }

// Interrupt sets a deadline in the past.
func (b *bodySource) Interrupt() { _ = b.stream.control.SetReadDeadline(time.Unix(1, 0)) }
