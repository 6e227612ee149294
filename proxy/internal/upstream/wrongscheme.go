package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// This file finds out that an address which is sent plain HTTP expects TLS.

// mayWantTLS reports whether the address is sent plain HTTP, and has yet to show that it takes it.
func (a *address) mayWantTLS() bool {
	return !a.takesRequests.Load() && (a.url.Scheme == "http" || a.url.Scheme == "h2c")
}

// tlsComplaints are from the 400 with which Go, nginx, Apache and Tomcat answer plain
// HTTP on a TLS port.
var tlsComplaints = []string{
	"Client sent an HTTP request to an HTTPS server",
	"The plain HTTP request was sent to HTTPS port",
	"speaking plain HTTP to an SSL-enabled server port",
	"This combination of host and port requires TLS",
}

// complaintOfPlainHTTP returns an error if the body of a 400, as far as it came with its
// head, is such an answer.
func (c *conn) complaintOfPlainHTTP() error {
	if !c.address.mayWantTLS() {
		return nil
	}
	body, _ := c.in.Peek(c.in.Buffered())
	for _, complaint := range tlsComplaints {
		if strings.Contains(message.Borrow(body), complaint) {
			return c.address.blame(causeWantsTLS, errors.New("status 400: "+complaint))
		}
	}
	return nil
}

// diagnoseHangUp adds the cause to the error of a request that got no answer, if the port
// expects TLS. Most servers then only close the connection, so it takes a handshake to tell.
func (a *address) diagnoseHangUp(ctx context.Context, err error) error {
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	garbled := a.url.Scheme == "h2c" && !errors.Is(err, message.ErrTimeout) && !errors.Is(err, errUnprocessed)
	if (hungUp || garbled) && a.mayWantTLS() && a.speaksTLS(ctx) {
		return a.blame(causeWantsTLS, errors.New(err.Error())) // A wrapped io.EOF would pass for the end of a body.
	}
	return err
}

const (
	tlsCheckTimeout  = time.Second
	tlsCheckInterval = time.Minute
)

// tlsCheck is the latest finding of speaksTLS.
type tlsCheck struct {
	mu       sync.Mutex
	at       time.Time
	answered bool
}

// speaksTLS reports whether the port answers the start of a handshake in kind.
func (a *address) speaksTLS(ctx context.Context) bool {
	check := &a.tlsCheck
	check.mu.Lock()
	defer check.mu.Unlock()
	if time.Since(check.at) < tlsCheckInterval {
		return check.answered
	}
	check.at, check.answered = time.Now(), false
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tlsCheckTimeout)
	defer cancel()
	c, err := a.dialTCP(ctx)
	if err != nil {
		return false
	}
	defer c.Close() //nolint:errcheck // nothing is sent over it
	err = tls.Client(c, a.tlsConfig(offerBoth)).HandshakeContext(ctx)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	alert, failed := errors.AsType[*net.OpError](err)
	check.answered = err == nil || untrusted || failed && alert.Op == "remote error"
	return check.answered
}
