package listen

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// MaxHead is the size in bytes of the largest request head that is accepted.
const MaxHead = 64 << 10

// Limits on the parts of a request's head.
const (
	maxTarget     = 32 << 10
	maxHost       = 260 // a DNS name and a port
	maxFields     = 2048
	maxConnection = 1024 // bytes in the Connection field
)

// refusal is why a request is not served.
type refusal struct {
	status int
	cause  string
}

func malformed(cause string) *refusal { return &refusal{http.StatusBadRequest, cause} }

var (
	targetTooLong = &refusal{http.StatusRequestURITooLong, fmt.Sprintf("the request target is longer than %d KiB", maxTarget>>10)}
	headTooLarge  = &refusal{
		http.StatusRequestHeaderFieldsTooLarge,
		fmt.Sprintf("the request's header is larger than %d KiB or %d fields", MaxHead>>10, maxFields),
	}
)

// readRequest reads the next head into c.req, whose text points into c.parsed.
// The upstream gets a message framed anew from c.req, so the two cannot
// disagree on where it ends; what is refused here is what a proxy in front of
// Larder might have read differently.
func (c *conn) readRequest() *refusal {
	if refused := c.parseHead(); refused != nil {
		return refused
	}
	req := &c.req
	*req = message.Request{
		Method:  message.Borrow(c.parsed.Method()),
		Target:  message.Borrow(c.parsed.RequestURI()),
		Host:    message.Borrow(c.parsed.Host()),
		Version: "1.1", Scheme: c.scheme, Peer: c.peer, Connection: &c.shared,
	}
	if !c.parsed.IsHTTP11() {
		req.Version = "1.0"
		if string(c.parsed.Protocol()) != "HTTP/1.0" {
			return &refusal{http.StatusHTTPVersionNotSupported, "only HTTP/1.0, HTTP/1.1 and HTTP/2 are spoken here"}
		}
		if _, isUnix := c.raw.Conn.(*net.UnixConn); isUnix { // a Unix socket has no reset to show that a response was cut short
			return &refusal{http.StatusHTTPVersionNotSupported, "use HTTP/1.1 on a Unix socket; for nginx, set proxy_http_version 1.1"}
		}
	}
	c.keepAlive = !c.parsed.ConnectionClose()

	var coding, length, upgrade string
	var coded bool
	c.fields = c.fields[:0]
	for name, value := range c.parsed.AllInOrder() {
		f := message.Field{Name: message.Borrow(name), Value: message.Borrow(value)}
		switch {
		case strings.IndexByte(f.Name, ' ') >= 0:
			return malformed("a header name contains a space")
		case f.Is("Host"):
			continue
		case f.Is("Content-Length"):
			length, req.Sized = f.Value, true
		case f.Is("Transfer-Encoding"):
			coding, coded = f.Value, true
		case f.Is("Upgrade"):
			upgrade = f.Value
		}
		c.fields = append(c.fields, f)
	}
	req.Header = c.fields
	if refused := normalise(req); refused != nil {
		return refused
	}
	// After an upgrade to HTTP/2 a client could send requests that Larder never sees.
	if upgrade != "" && req.Version == "1.1" && req.Header.Lists("Connection", "upgrade") &&
		!strings.Contains(strings.ToLower(upgrade), "h2") {
		req.Upgrade = upgrade
	}

	switch {
	case coded && req.Sized:
		return malformed("the request has both Content-Length and Transfer-Encoding")
	case coded && !strings.EqualFold(coding, "chunked"):
		return &refusal{http.StatusNotImplemented, "the only Transfer-Encoding accepted is chunked"}
	case coded:
		req.Length = message.Chunked
	case req.Sized:
		req.Length, _ = message.ParseDigits(length) // fasthttp has checked it
	}
	if req.Length != 0 {
		c.openBody()
	}
	return nil
}

func (c *conn) parseHead() *refusal {
	err := c.parsed.Read(c.in)
	if err == nil {
		return nil
	}
	_, overflow := errors.AsType[*fasthttp.ErrSmallBuffer](err)
	switch {
	case overflow && c.in == c.small: // large heads are rare, so only their connections get a large buffer
		c.in = bufio.NewReaderSize(c.small, MaxHead)
		return c.parseHead()
	case overflow:
		if start, _ := c.in.Peek(maxTarget); !bytes.Contains(start, []byte("\n")) {
			return targetTooLong
		}
		return headTooLarge
	case c.readBy.Load() == expired:
		return &refusal{http.StatusRequestTimeout, "the request's header did not arrive in time"}
	}
	// fasthttp goes on to quote the request, which may hold credentials.
	cause := strings.TrimPrefix(err.Error(), "error when reading request headers: ")
	if end := strings.IndexAny(cause, `".`); end >= 0 {
		cause = cause[:end]
	}
	if strings.HasPrefix(cause, "read ") { // a socket error, which names addresses
		cause = "it broke off"
	}
	return malformed("malformed request: " + strings.TrimRight(cause, ": "))
}

// normalise applies what is common to all protocols: it bounds the head,
// reduces the target to origin form and checks what the request names.
func normalise(req *message.Request) *refusal {
	switch {
	case len(req.Target) > maxTarget:
		return targetTooLong
	case len(req.Header) > maxFields:
		return headTooLarge
	case len(req.Header.Joined("Connection")) > maxConnection:
		return malformed("the Connection header is too long")
	case !httpguts.ValidHeaderFieldName(req.Method): // a token, like a field's name
		return malformed("the method is not valid")
	case req.Method == http.MethodConnect:
		return &refusal{http.StatusMethodNotAllowed, "CONNECT is not supported: this is a reverse proxy"}
	case strings.IndexByte(req.Target, '#') >= 0 || strings.IndexByte(req.Target, ' ') >= 0 || strings.IndexByte(req.Target, '\t') >= 0:
		return malformed("the request target contains a fragment or a space")
	}
	// An absolute target replaces Host (RFC 9112 section 3.2.2). It names a
	// site at the upstream, never a place to connect to.
	if !strings.HasPrefix(req.Target, "/") && (req.Target != "*" || req.Method != http.MethodOptions) {
		var ok bool
		req.Host, req.Target, ok = message.SplitURL(req.Target)
		if !ok {
			return malformed("the request target is neither a path nor an http URL")
		}
	}
	if len(req.Host) > maxHost || !httpguts.ValidHostHeader(req.Host) {
		return malformed("the request's Host is not valid")
	}
	req.WantsTrailers = req.Header.Lists("TE", "trailers")
	return nil
}
