package upstream

import (
	"errors"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

const (
	// continueWait is how long a body waits for an upstream that ignores Expect.
	continueWait = time.Second
	// lastWrite is how long a finished response waits for the upload's goroutine
	// to report its last write, before the connection is given up.
	lastWrite = 5 * time.Millisecond
)

// upload sends a request's body while the caller reads the response, which may
// come early or stream back. The methods of a nil upload do nothing.
type upload struct {
	conn *conn
	body message.Body
	goOn chan bool // the upstream's answer to Expect
	done chan struct{}

	mu       sync.Mutex // orders the response's deadline against its arrival
	hasReply bool

	// These may be read once done is closed.
	whole     bool
	clientErr error
}

func startUpload(c *conn, req *message.Request) *upload {
	u := &upload{conn: c, body: req.Body, goOn: make(chan bool, 1), done: make(chan struct{})}
	// The wait for the response starts when the body has been sent.
	c.resetReadDeadline(time.Time{})
	go u.run(req.Header.Lists("Expect", "100-continue"), req.Length == message.Unknown)
	return u
}

func (u *upload) run(expects, chunked bool) {
	defer close(u.done)
	if expects {
		select {
		case wanted := <-u.goOn:
			if !wanted {
				return
			}
		case <-time.After(continueWait):
		}
	}
	_, err := message.Copy(timedWriter{u.conn}, nil, u.body, chunked)
	wait := u.conn.address.opts.Timeout
	if readErr, ok := errors.AsType[message.ReadError](err); ok {
		if !errors.Is(err, message.ErrClosed) {
			u.clientErr = readErr.Err
		}
		u.conn.close() // the upstream must not take half a body for a whole
	} else if errors.Is(timeoutOr(err), message.ErrTimeout) {
		wait = 0
	}
	// After any other failed write, an early answer such as 413 may be waiting.
	u.whole = err == nil
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.hasReply {
		u.conn.resetReadDeadline(time.Now().Add(wait))
	}
}

func (u *upload) decide(wanted bool) {
	select {
	case u.goOn <- wanted:
	default:
	}
}

// proceed passes on a 100 Continue.
func (u *upload) proceed() {
	if u != nil {
		u.decide(true)
	}
}

// answered notes that the final response has begun.
func (u *upload) answered() {
	if u == nil {
		return
	}
	u.decide(false)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.hasReply = true
}

// sent reports whether the whole body has been written.
func (u *upload) sent() bool {
	if u == nil {
		return true
	}
	select {
	case <-u.done:
		return u.whole
	case <-time.After(lastWrite):
		return false
	}
}

// await is sent, but waits for as long as the upload takes.
func (u *upload) await() bool {
	if u == nil {
		return true
	}
	<-u.done
	return u.whole
}

// stop waits for the upload to let go of the client's body. The connection
// must have been closed.
func (u *upload) stop() {
	if u == nil {
		return
	}
	u.decide(false)
	_ = u.body.Close()
	<-u.done
}
