package e2e

import (
	"bufio"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// call is a request at the origin, and the means to answer it.
type call struct {
	*http.Request
	w http.ResponseWriter
	n int // 1 for the first request for this path, and so on
}

// head sends a status and fields written as "Name: value". It sends no Date
// unless told to, because Larder's clock may have been moved.
func (c *call) head(status int, fields ...string) {
	c.w.Header()["Date"] = nil
	addFields(c.w.Header(), fields)
	c.w.WriteHeader(status)
}

// reply sends a whole response.
func (c *call) reply(status int, body string, fields ...string) {
	c.head(status, append([]string{fmt.Sprint("Content-Length: ", len(body))}, fields...)...)
	_, _ = io.WriteString(c.w, body)
}

// ok sends a 200 whose body is "v1" the first time, then "v2", and so on.
func (c *call) ok(fields ...string) { c.reply(http.StatusOK, fmt.Sprint("v", c.n), fields...) }

// send flushes a part of the body.
func (c *call) send(part string) {
	_, _ = io.WriteString(c.w, part)
	_ = http.NewResponseController(c.w).Flush()
}

// hangUp closes the connection in mid-message.
func (c *call) hangUp() { panic(http.ErrAbortHandler) }

// hold waits for a gate to open, or for Larder to give the request up.
func (c *call) hold(g gate) {
	select {
	case <-g:
	case <-c.Context().Done():
	}
}

// gate is a barrier: shut until it is opened, and then open for good.
type gate chan struct{}

func (g gate) open() { close(g) }

const fresh = "Cache-Control: max-age=60"

// cacheable is the script of an origin whose every page is fresh for a minute.
func cacheable(c *call) { c.ok(fresh) }

// origin is an application that follows a script and counts its requests.
type origin struct {
	*httptest.Server
	t      *testing.T
	errors errorLog

	mu     sync.Mutex
	counts map[string]int
	total  int
	last   *http.Request
}

// newUnstartedOrigin leaves the choice of listener and TLS to the caller.
func newUnstartedOrigin(t *testing.T, script func(*call)) *origin {
	o := &origin{t: t, errors: errorLog{t: t}, counts: map[string]int{}}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.counts[r.URL.Path]++
		o.total++
		o.last = r.Clone(r.Context())
		c := &call{Request: r, w: w, n: o.counts[r.URL.Path]}
		o.mu.Unlock()
		script(c)
	}))
	o.Config.ErrorLog = log.New(&o.errors, "an origin of "+t.Name()+": ", 0)
	t.Cleanup(o.stop)
	return o
}

func newOrigin(t *testing.T, script func(*call)) *origin {
	o := newUnstartedOrigin(t, script)
	o.Start()
	return o
}

// newOriginAt starts an origin on a given TCP address or Unix socket.
func newOriginAt(t *testing.T, network, addr string, script func(*call)) *origin {
	t.Helper()
	o := newUnstartedOrigin(t, script)
	must(t, o.Listener.Close())
	var err error
	o.Listener, err = net.Listen(network, addr)
	must(t, err)
	o.Start()
	return o
}

// expectFailedHandshakes keeps the TLS errors that a test provokes out of its output. Call
// it before StartTLS.
func (o *origin) expectFailedHandshakes(causes ...string) { o.errors.expected = causes }

// refusedCertificate is what an origin hears from a client that does not trust it.
const refusedCertificate = "remote error: tls: bad certificate"

// errorLog passes an origin's log to standard error, without the failed handshakes that
// its test accounts for.
type errorLog struct {
	t        *testing.T
	expected []string // causes of failed handshakes
}

func (l *errorLog) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	provoked := slices.ContainsFunc(l.expected, func(cause string) bool { return strings.HasSuffix(text, ": "+cause) })
	// The end of a test kills Larder, which may be in the handshake that it tries at its start.
	ended := l.t.Context().Err() != nil
	if strings.Contains(text, "TLS handshake error") && (provoked || ended) {
		return len(line), nil
	}
	return os.Stderr.Write(line)
}

// stop closes the port and every connection at once.
func (o *origin) stop() { _ = o.Config.Close() }

// setup is the start of most scenarios: an origin, and Larder in front of it.
func setup(t *testing.T, script func(*call), settings ...string) (*larder, *origin) {
	t.Helper()
	t.Parallel()
	o := newOrigin(t, script)
	return start(t, o.URL, settings...), o
}

func (o *origin) requests() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.total
}

func (o *origin) lastRequest() *http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.last
}

func (o *origin) expectRequests(n int) {
	o.t.Helper()
	equal(o.t, "requests at the origin", o.requests(), n)
}

func (o *origin) awaitRequests(n int) {
	o.t.Helper()
	eventually(o.t, fmt.Sprint(n, " requests at the origin"), func() bool { return o.requests() >= n })
}

// wire is a connection on which a test reads and writes bytes itself.
type wire struct {
	net.Conn
	*bufio.Reader
}

func (w wire) Read(p []byte) (int, error) { return w.Reader.Read(p) }

// say writes text, with each line feed turned into CRLF.
func (w wire) say(text string) { _, _ = io.WriteString(w.Conn, strings.ReplaceAll(text, "\n", "\r\n")) }

// head reads up to a blank line, with CRLF turned into line feeds. It returns
// what it has if the connection ends first.
func (w wire) head() (head string) {
	for {
		line, err := w.ReadString('\n')
		head += strings.ReplaceAll(line, "\r\n", "\n")
		if err != nil || line == "\r\n" {
			return head
		}
	}
}

// peeked is a connection whose first bytes are in a buffer.
type peeked struct {
	*net.TCPConn
	in *bufio.Reader
}

func (p peeked) Read(b []byte) (int, error) { return p.in.Read(b) }

func (p peeked) WriteTo(w io.Writer) (int64, error) { return p.in.WriteTo(w) }

// newRawOrigin runs a script on each connection, numbered from 1, and returns
// its address. It skips a connection that sends nothing, as Larder's first one does.
func newRawOrigin(t *testing.T, script func(w wire, nth int)) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		var count atomic.Int64
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				p := peeked{c.(*net.TCPConn), bufio.NewReader(c)}
				if _, err := p.in.Peek(1); err == nil {
					script(wire{p, p.in}, int(count.Add(1)))
				}
			}()
		}
	}()
	return l.Addr().String()
}
