package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

var (
	errNotHTTP2    = errors.New("the upstream has stopped offering HTTP/2")
	errUnprocessed = errors.New("the upstream did not process the request")
)

// A request that the server does not process is sent maxRefusals times at most. The
// first repeat is at once, and each later one waits refusalPause longer.
const (
	maxRefusals  = 10
	refusalPause = 10 * time.Millisecond
)

// speaksHTTP2 reports whether a new connection does, after it has made an offer.
func (a *address) speaksHTTP2(c net.Conn, offer []string) bool {
	if secure, ok := c.(*tls.Conn); ok {
		return secure.ConnectionState().NegotiatedProtocol == "h2"
	}
	return a.url.Scheme == "h2c" && slices.Contains(offer, "h2")
}

// dialError marks a failure before anything was sent.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

// startHTTP2 switches the address to HTTP/2, beginning with the connection
// that showed it can.
func (a *address) startHTTP2(first net.Conn) *http.Transport {
	spare := make(chan net.Conn, 1)
	spare <- first
	h2 := &http.Transport{
		Protocols:              new(http.Protocols),
		DisableCompression:     true,
		ResponseHeaderTimeout:  a.opts.Timeout,
		ExpectContinueTimeout:  continueWait,
		IdleConnTimeout:        idleTimeout,
		MaxResponseHeaderBytes: maxResponseHead,
		// A small window per stream keeps a slow client's backlog upstream.
		HTTP2: &http.HTTP2Config{SendPingTimeout: idleTimeout / 2, MaxReceiveBufferPerStream: 256 << 10},
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		select {
		case c := <-spare:
			return c, nil
		default:
		}
		c, err := a.dial(ctx, offerBoth)
		if err != nil {
			return nil, dialError{err}
		}
		if !a.speaksHTTP2(c, offerBoth) {
			_ = c.Close()
			return nil, errNotHTTP2
		}
		return c, nil
	}
	h2.DialContext, h2.DialTLSContext = dial, dial
	h2.Protocols.SetHTTP2(a.url.Scheme == "https")
	h2.Protocols.SetUnencryptedHTTP2(a.url.Scheme == "h2c")
	if !a.h2.CompareAndSwap(nil, h2) {
		if current := a.h2.Load(); current != nil {
			_ = first.Close()
			return current
		}
	}
	return h2
}

// retireHTTP2 sends later requests over new connections. Those in use close
// when they have been idle for long enough.
func (a *address) retireHTTP2() {
	if h2 := a.h2.Swap(nil); h2 != nil {
		h2.CloseIdleConnections()
	}
}

// sendHTTP2 sends a request again for as long as the server says that it has not
// processed it, which is safe for any method (RFC 9113 section 8.7).
func (a *address) sendHTTP2(ctx context.Context, h2 *http.Transport, req *message.Request, host string, inform message.Inform) (*message.Response, failure) {
	for refusals := 1; ; refusals++ {
		res, f := a.openStream(ctx, h2, req, host, inform)
		if !f.unsent || !errors.Is(f.err, errUnprocessed) || refusals == maxRefusals {
			return res, f
		}
		select {
		case <-time.After(time.Duration(refusals-1) * refusalPause):
		case <-ctx.Done():
			return nil, f
		}
	}
}

// refused reports whether the transport's error means REFUSED_STREAM, or a GOAWAY that
// left the stream out. net/http says so only in its text. Given Request.GetBody it
// would repeat these requests itself, but also one that got PROTOCOL_ERROR, which the
// server may have processed.
func refused(err error) bool {
	text := err.Error()
	if strings.HasPrefix(text, "http2: Transport: cannot retry err") {
		return strings.Contains(text, "REFUSED_STREAM") || strings.Contains(text, "GOAWAY")
	}
	return strings.HasPrefix(text, "http2: Transport received GOAWAY")
}

func (a *address) openStream(ctx context.Context, h2 *http.Transport, req *message.Request, host string, inform message.Inform) (*message.Response, failure) {
	body, _ := req.Body.(*replay)
	var connected, reused, wrote atomic.Bool
	// The transport reports these on the goroutine that reads for all streams,
	// which must not wait for one client.
	interim, answered, forwarded := make(chan *message.Response, maxInterim), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(forwarded)
		for {
			select {
			case res := <-interim:
				inform(res)
			case <-answered:
				if len(interim) == 0 {
					return
				}
			}
		}
	}()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			connected.Store(true)
			reused.Store(info.Reused)
			body.rewind() // the transport closes it on leaving a connection that took no more streams
		},
		WroteHeaders: func() { wrote.Store(true) },
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			if inform != nil && status != http.StatusContinue && len(interim) < maxInterim {
				interim <- &message.Response{Status: status, Header: message.FromHTTP(http.Header(header)).EndToEnd(nil), Length: message.Unknown}
			}
			return nil
		},
	})
	// The transport may still be writing the header after a cancelled RoundTrip.
	out := http2Request(req.Clone(), a.url, strings.Clone(host)).WithContext(ctx)
	if body != nil {
		out.Body = &http2Upload{body: body, trailer: out.Trailer}
	}
	in, err := h2.RoundTrip(out)
	close(answered)
	<-forwarded
	if err != nil {
		_, unsent := errors.AsType[dialError](err)
		switch {
		case errors.Is(err, message.ErrClientBody):
			return nil, failure{err: err, spent: true}
		case ctx.Err() != nil:
		case unsent || errors.Is(err, errNotHTTP2):
			body.rewind()
		case refused(err) || connected.Load() && !wrote.Load() && body != nil && !strings.Contains(err.Error(), "header list"): // a header that is too large stays so
			err, unsent = fmt.Errorf("%w: %w", errUnprocessed, err), body.rewind()
		}
		return nil, failure{err: timeoutOr(err), unsent: unsent, reused: reused.Load(), spent: body != nil}
	}
	res := &message.Response{Status: in.StatusCode, Header: message.FromHTTP(in.Header).EndToEnd(nil), Length: in.ContentLength}
	for name := range in.Trailer { // net/http has taken the announcement out of the header
		res.Header = append(res.Header, message.Field{Name: "Trailer", Value: name})
		res.Length = message.Unknown // HTTP/1.1 carries trailers only after chunks
	}
	if req.Method == http.MethodHead || message.Bodiless(res.Status) || res.Length == 0 {
		_ = in.Body.Close()
	} else {
		res.Body = message.HTTPBody(in.Body, &in.Trailer)
	}
	return res, failure{}
}

// webScheme is the scheme of the URLs at a TCP address.
func webScheme(address *url.URL) string {
	if address.Scheme == "h2c" {
		return "http"
	}
	return address.Scheme
}

func http2Request(req *message.Request, address *url.URL, host string) *http.Request {
	// Opaque keeps the target as it was sent. One that starts with two slashes
	// would be read as a host, so it gets the real one in front.
	target := &url.URL{Scheme: webScheme(address), Host: address.Host, Opaque: req.Target}
	if strings.HasPrefix(req.Target, "//") {
		target.Opaque = "//" + host + req.Target
	}
	out := &http.Request{Method: req.Method, URL: target, Host: host, Header: http.Header{}, ContentLength: req.Length}
	req.Header.AddTo(out.Header)
	if !req.Header.Has("User-Agent") {
		out.Header["User-Agent"] = nil // or net/http adds its own
	}
	if req.WantsTrailers {
		out.Header.Set("Te", "trailers")
	}
	if req.Length == message.Unknown {
		out.Trailer = http.Header{}
		for name := range req.Header.List("Trailer") {
			out.Trailer[http.CanonicalHeaderKey(name)] = nil
		}
	}
	out.Header.Del("Trailer")
	return out
}

// http2Upload tells a client's failures from the upstream's, and hands over
// the trailer at the end.
type http2Upload struct {
	body    *replay
	trailer http.Header
}

func (u *http2Upload) Read(p []byte) (int, error) {
	n, err := u.body.readAndKeep(p)
	switch {
	case errors.Is(err, io.EOF) && u.trailer != nil:
		u.body.Trailer().AddTo(u.trailer)
	case err != nil && !errors.Is(err, io.EOF):
		err = fmt.Errorf("%w: %w", message.ErrClientBody, err)
	}
	return n, err
}

func (u *http2Upload) Close() error { return u.body.stop() }
