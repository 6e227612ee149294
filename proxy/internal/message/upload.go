package message

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// UploadSource is what a protocol contributes to an Upload. Upload never calls Read,
// Trailer or Continue concurrently, and calls nothing once its Close has returned.
type UploadSource interface {
	// Read waits for content without a time limit. It returns io.EOF when the client has
	// ended the request, and is not called again after any error.
	io.Reader
	// Trailer is called once Read has returned io.EOF.
	Trailer() Header
	// Continue sends 100 Continue, unless the final response has begun.
	Continue()
	// Interrupt makes the Read in progress, or else the next one, fail. It must not wait for
	// the client. It is called at most once, and only if the upload has not ended by itself.
	Interrupt()
}

// Upload is the Body of a client's request, whichever protocol carries it.
//
// An upload ends once, and every later Read repeats the error with which it ended:
//   - io.EOF if the body is whole;
//   - ErrClosed if Close came first;
//   - otherwise an error that wraps ErrClientBody, and also os.ErrDeadlineExceeded if the
//     client has stalled.
//
// The listener closes an upload when the handler returns, and visits it until then. The
// methods that a listener calls after Open may be called on a nil Upload, which stands for
// a request without a body.
type Upload struct {
	source UploadSource
	length int64 // as the client has declared it, or Unknown
	isGRPC bool

	answered   atomic.Bool // the final response has begun
	progressed atomic.Bool // something has happened since the last visit

	reading  sync.Mutex // held during a Read; guards the next two fields
	expects  bool       // the client waits for 100 Continue
	received int64

	mu         sync.Mutex // guards the rest, and is held during Interrupt
	waiting    bool       // a Read is in progress
	quietSince time.Duration
	end        error
	trailer    Header
}

// The ways in which an upload can fail although its source has not.
var (
	errStalled     = fmt.Errorf("%w: %w", ErrClientBody, os.ErrDeadlineExceeded)
	errWrongLength = fmt.Errorf("%w: it differs from its Content-Length", ErrClientBody)
)

// Open makes u the body of req, whose Version, Header and Length must be set.
func (u *Upload) Open(req *Request, source UploadSource) {
	u.source, u.length = source, req.Length
	u.isGRPC = strings.HasPrefix(req.Header.Get("Content-Type"), "application/grpc")
	u.expects = req.ExpectsContinue()
	req.Body = u
}

// ExpectsContinue reports whether the client waits for 100 Continue before it sends the body.
// HTTP/1.0 has no interim responses (RFC 9110 section 10.1.1).
func (r *Request) ExpectsContinue() bool {
	return r.Version != "1.0" && r.Header.Lists("Expect", "100-continue")
}

// Read implements Body. The first Read sends 100 Continue if the client expects it, so a
// request that is answered without its body is never asked for one.
func (u *Upload) Read(p []byte) (n int, err error) {
	u.reading.Lock()
	defer u.reading.Unlock()
	if end := u.beginRead(); end != nil {
		return 0, end
	}
	if u.expects {
		u.expects = false
		u.source.Continue()
	}
	for n == 0 && err == nil && len(p) > 0 {
		n, err = u.source.Read(p)
	}
	u.received += int64(n)
	return n, u.endRead(u.judge(err))
}

// beginRead starts the time limit on a Read, unless it returns the upload's end.
func (u *Upload) beginRead() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.waiting = u.end == nil
	u.progressed.Store(true)
	return u.end
}

// judge turns an error of the source into the error with which the upload ends.
func (u *Upload) judge(err error) error {
	ended := errors.Is(err, io.EOF)
	switch {
	case u.length != Unknown && (u.received > u.length || ended && u.received < u.length):
		return errWrongLength
	case ended:
		return io.EOF
	case err != nil:
		return fmt.Errorf("%w: %w", ErrClientBody, err)
	}
	return nil
}

// endRead ends the upload if err is not nil. It returns the upload's end, which a Close or
// a Visit may have settled during the Read.
func (u *Upload) endRead(err error) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.waiting = false
	if u.end == nil {
		u.end = err
		if errors.Is(err, io.EOF) {
			u.trailer = u.source.Trailer().EndToEnd(nil)
		}
	}
	return u.end
}

// interrupt ends the upload from outside a Read, unless it has ended. The caller holds mu.
func (u *Upload) interrupt(cause error) {
	if u.end == nil {
		u.end = cause
		u.source.Interrupt()
	}
}

// Close implements Body. It returns once any Read has, so that the caller has the
// connection to itself.
func (u *Upload) Close() error {
	if u == nil {
		return nil
	}
	u.mu.Lock()
	u.interrupt(ErrClosed)
	u.mu.Unlock()
	u.reading.Lock()
	defer u.reading.Unlock()
	return nil
}

// Ready implements Body. Any Read may have to wait for the client.
func (*Upload) Ready() bool { return false }

// Trailer implements Body. It holds only end-to-end fields, and is empty unless the body is whole.
func (u *Upload) Trailer() Header {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.trailer
}

// Unfinished reports whether there is a body that has not been read whole.
func (u *Upload) Unfinished() bool {
	if u == nil {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return !errors.Is(u.end, io.EOF)
}

// NoteAnswer says that the final response has begun. From then on a gRPC call may pause for
// any time, because each side of a call sends only when it has something to say. It takes no lock.
func (u *Upload) NoteAnswer() {
	if u != nil {
		u.answered.Store(true)
	}
}

// NoteProgress starts the time limit on a Read anew. A listener calls it when the client has
// taken some of the response, or is not to blame for the pause. It takes no lock.
func (u *Upload) NoteProgress() {
	if u != nil {
		u.progressed.Store(true)
	}
}

// Visit ends an upload whose Read has waited for longer than timeout without progress. A
// listener calls it several times a second with the time on its clock, so that reads need
// no timers. The caller must hold no lock that the source's Interrupt takes.
func (u *Upload) Visit(now, timeout time.Duration) {
	if u == nil {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	progressed := u.progressed.Swap(false)
	switch {
	case progressed || !u.waiting || u.isGRPC && u.answered.Load():
		u.quietSince = now
	case now-u.quietSince > timeout:
		u.interrupt(errStalled)
	}
}
