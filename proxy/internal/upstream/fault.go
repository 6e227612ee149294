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

// Cause is a kind of failure that an operator can mend. Its name is part of /explain.
type Cause struct{ Name, Summary, Remedy string }

var (
	causeRefused = Cause{"connection-refused", "nothing listens at the address",
		"Start the application, or correct the upstream's address."}
	causeUnknownHost = Cause{"unknown-host", "the host name has no address",
		"Correct the upstream's host name, or look at DNS."}
	causeCertificate = Cause{"bad-certificate", "the upstream's certificate is not accepted",
		"Name its authority in LARDER_UPSTREAM_CA_FILE or its name in LARDER_UPSTREAM_SERVER_NAME, or renew it."}
	causeWantsTLS = Cause{"plain-http-to-tls-port", "the port expects TLS, and was sent plain HTTP",
		"Write the upstream's address with https://."}
	causeLacksTLS = Cause{"tls-to-plain-port", "the port does not speak TLS",
		"Write the upstream's address with http://, or name its TLS port."}
)

// Fault is an error whose cause is known.
type Fault struct {
	Cause
	Address string
	At      time.Time
	Err     error
}

func (f *Fault) Error() string { return f.Summary + ": " + f.Err.Error() }
func (f *Fault) Unwrap() error { return f.Err }

// Faults lists the latest fault of each address that has not worked since.
func (u *Upstream) Faults() (faults []*Fault) {
	for _, a := range u.addresses {
		if f := a.fault.Load(); f != nil {
			faults = append(faults, f)
		}
	}
	return faults
}

// blame records that the address has failed for a cause, and returns that as an error.
func (a *address) blame(cause Cause, err error) error {
	f := &Fault{cause, a.name, time.Now(), err}
	// The other causes fail a dial, which sets the address aside with a warning of its own.
	if was := a.fault.Swap(f); cause == causeWantsTLS && (was == nil || was.Cause != cause) {
		a.warn(f, "upstream address has the wrong scheme")
	}
	return f
}

// diagnoseDial adds the cause, if it is known, to an error in connecting.
func (a *address) diagnoseDial(err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	record, notTLS := errors.AsType[tls.RecordHeaderError](err)
	lookup, unresolved := errors.AsType[*net.DNSError](err)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOENT):
		return a.blame(causeRefused, err)
	case unresolved && lookup.IsNotFound:
		return a.blame(causeUnknownHost, err)
	case untrusted:
		return a.blame(causeCertificate, err)
	case notTLS && record.Conn != nil: // Conn is set only if the very first bytes were not TLS.
		return a.blame(causeLacksTLS, err)
	}
	return err
}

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

// Check connects to each address in the background, and warns of those that fail. It
// sends no request, and sets no address aside, since that would start probes.
func (u *Upstream) Check(ctx context.Context) {
	for _, a := range u.addresses {
		go func() {
			if err := a.checkConnects(ctx, offerBoth); err != nil && ctx.Err() == nil {
				a.warn(err, "cannot reach the upstream yet; serving anyway")
			}
		}()
	}
}

func (a *address) warn(err error, text string) {
	line := a.opts.Log.Warn().Str("address", a.name).Err(err)
	if f, known := errors.AsType[*Fault](err); known {
		line = line.Str("cause", f.Name).Str("remedy", f.Remedy)
	}
	line.Msg(text)
}
