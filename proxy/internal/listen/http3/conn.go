package http3

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	quichttp "github.com/quic-go/quic-go/http3"

	"github.com/larder-cache/larder/proxy/internal/h2"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// conn is a client's HTTP/3 connection. It implements listen.Connection.
type conn struct {
	server *listen.Server
	quic   *quic.Conn
	http   quichttp.Server // one for each connection, so that each can send its own GOAWAY
	shared message.Connection

	requests  atomic.Int64 // how many are being served
	idleSince atomic.Int64 // on the server's clock
	used      atomic.Bool  // a request has arrived
	writes    atomic.Int64 // how many writes its streams have completed
	leaving   bool         // GOAWAY has been sent; only Visit uses this

	mu      sync.Mutex
	uploads []*message.Upload // of the requests that are being served
}

func newConn(server *listen.Server, accepted *quic.Conn) *conn {
	c := &conn{server: server, quic: accepted}
	c.http.Handler = c
	c.http.MaxHeaderBytes = listen.MaxHead + h2.FieldsAllowance
	// Visit enforces the idle timeout, because quic-go's timer would keep a closed connection in memory.
	c.http.ReadHeaderTimeout = server.Options().HeaderTimeout
	c.idleSince.Store(int64(server.Now()))
	return c
}

// serve runs the connection until it ends. One that is not admitted is closed at once.
func (c *conn) serve(admitted bool) {
	defer c.server.Forget(c)
	defer c.shared.End()
	if !admitted {
		c.close(quichttp.ErrCodeExcessiveLoad)
		return
	}
	_ = c.http.ServeQUICConn(c.quic) // the error only says how the connection has ended
	c.close(quichttp.ErrCodeNoError)
}

func (c *conn) close(code quichttp.ErrCode) {
	_ = c.quic.CloseWithError(quic.ApplicationErrorCode(code), "")
}

// BreakOff implements listen.Connection.
func (c *conn) BreakOff() { c.close(quichttp.ErrCodeRequestCanceled) }

// While the server drains, a connection stays open after its last response for lastPackets
// and some round trips, unless the client closes it. Unlike with TCP, no kernel goes on
// sending what is left after the close.
const lastPackets = 3 * time.Second

// Visit implements listen.Connection.
func (c *conn) Visit(now, drainGrace time.Duration) {
	opts := c.server.Options()
	c.visitUploads(now, opts.ClientTimeout)
	if drainGrace > 0 && !c.leaving && c.used.Load() {
		c.leaving = true
		go c.http.Shutdown(context.Background()) //nolint:errcheck // it sends GOAWAY, and waits for the end
	}
	limit := opts.IdleTimeout
	if !c.used.Load() {
		limit = opts.HeaderTimeout
	}
	if drainGrace > 0 {
		limit = min(limit, lastPackets+10*c.quic.ConnectionStats().SmoothedRTT)
	}
	if c.requests.Load() == 0 && now-time.Duration(c.idleSince.Load()) > limit+listen.ReapInterval {
		go c.close(quichttp.ErrCodeNoError)
	}
}

func (c *conn) addUpload(u *message.Upload) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.uploads = append(c.uploads, u)
}

func (c *conn) removeUpload(u *message.Upload) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.uploads = slices.DeleteFunc(c.uploads, func(other *message.Upload) bool { return other == u })
}

func (c *conn) visitUploads(now, timeout time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, u := range c.uploads {
		u.Visit(now, timeout)
	}
}

// ServeHTTP implements http.Handler.
func (c *conn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.requests.Add(1)
	c.used.Store(true)
	defer func() {
		c.idleSince.Store(int64(c.server.Now()))
		c.requests.Add(-1)
	}()
	st := &stream{conn: c, w: w, control: http.NewResponseController(w), r: r, timeout: c.server.Options().ClientTimeout}
	defer st.closeBody()
	if !c.answer(st) || st.broken {
		panic(http.ErrAbortHandler) // quic-go resets the stream
	}
}

// answer has the server answer a stream's request, and reports whether it has.
func (c *conn) answer(st *stream) (ok bool) {
	req := c.request(st.r)
	err := st.openBody(req)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		status, cause := message.BodyFailure(err)
		c.server.Refuse(st, status, cause)
		return true
	}
	return err == nil && c.server.Answer(st, req)
}

// request converts the head of a request.
func (c *conn) request(r *http.Request) *message.Request {
	req := &message.Request{
		Method: r.Method, Scheme: "https", Host: r.Host, Target: r.RequestURI, Version: "3",
		Header: message.FromHTTP(r.Header).Without("Host"), Peer: listen.IPOf(c.quic.RemoteAddr()), Connection: &c.shared,
	}
	if len(r.Trailer) > 0 { // quic-go has taken the Trailer field out of the header
		req.Header = req.Header.With("Trailer", strings.Join(slices.Sorted(maps.Keys(r.Trailer)), ", "))
	}
	return req
}
