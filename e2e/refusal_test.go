package e2e

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// refuser is an HTTP/2 origin that turns its first requests away, and answers the
// others with a digest of their body.
type refuser struct {
	refuse   func(f *http2.Framer, stream uint32) error
	times    int64
	after    int // bytes of a body that it takes before it refuses
	arrivals atomic.Int64
}

func (r *refuser) start(t *testing.T) *larder {
	t.Helper()
	cert := newCertificate(t)
	config := cert.serverConfig(t, "h2")
	addr := newRawOrigin(t, func(w wire, _ int) { r.serve(tls.Server(w.Conn, config)) })
	return start(t, "https://"+addr, "UPSTREAM_CA_FILE="+cert.certFile)
}

// serve takes one stream at a time.
func (r *refuser) serve(c io.ReadWriter) {
	_, _ = io.CopyN(io.Discard, c, int64(len(http2.ClientPreface)))
	f := http2.NewFramer(c, c)
	_ = f.WriteSettings()
	var body bytes.Buffer
	var current uint32
	var refusing bool
	for frame, err := f.ReadFrame(); err == nil; frame, err = f.ReadFrame() {
		var ended bool
		switch frame := frame.(type) {
		case *http2.HeadersFrame:
			body.Reset()
			current, refusing, ended = frame.StreamID, r.arrivals.Add(1) <= r.times, frame.StreamEnded()
		case *http2.DataFrame:
			_ = f.WriteWindowUpdate(0, frame.Length) // the framer leaves out one of zero
			if frame.StreamID != current {
				continue
			}
			_ = f.WriteWindowUpdate(current, frame.Length)
			body.Write(frame.Data())
			ended = frame.StreamEnded()
		default:
			continue
		}
		switch {
		case refusing && body.Len() >= r.after:
			_ = r.refuse(f, current)
			current = 0
		case ended:
			var head bytes.Buffer
			_ = hpack.NewEncoder(&head).WriteField(hpack.HeaderField{Name: ":status", Value: "200"})
			_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: current, BlockFragment: head.Bytes(), EndHeaders: true})
			_ = f.WriteData(current, true, []byte(digest(&body)))
		}
	}
}

func resetWith(code http2.ErrCode) func(*http2.Framer, uint32) error {
	return func(f *http2.Framer, stream uint32) error { return f.WriteRSTStream(stream, code) }
}

func goAwayBefore(code http2.ErrCode) func(*http2.Framer, uint32) error {
	return func(f *http2.Framer, stream uint32) error { return f.WriteGoAway(max(stream, 2)-2, code, nil) }
}

func TestOnlyUnprocessedRequestsAreSentAgain(t *testing.T) {
	refusedStream := resetWith(http2.ErrCodeRefusedStream)
	for name, tc := range map[string]struct {
		origin       *refuser
		size, status int
		arrivals     int64
	}{
		"GOAWAY":               {&refuser{refuse: goAwayBefore(http2.ErrCodeNo), times: 3, after: 3}, 3, 200, 4},
		"GOAWAY with an error": {&refuser{refuse: goAwayBefore(http2.ErrCodeEnhanceYourCalm), times: 1}, 3, 200, 2},
		"REFUSED_STREAM":       {&refuser{refuse: refusedStream, times: 3, after: 3}, 3, 200, 4},
		"no body":              {&refuser{refuse: refusedStream, times: 1}, 0, 200, 2},
		"early in a large one": {&refuser{refuse: refusedStream, times: 2, after: 1 << 20}, 5 << 20, 200, 3},
		"late in a large one":  {&refuser{refuse: refusedStream, times: 1, after: 3 << 20}, 3 << 20, 502, 1},
		"refused every time":   {&refuser{refuse: refusedStream, times: 99, after: 3}, 3, 502, 10},
		"PROTOCOL_ERROR":       {&refuser{refuse: resetWith(http2.ErrCodeProtocol), times: 1, after: 3}, 3, 502, 1},
		"INTERNAL_ERROR":       {&refuser{refuse: resetWith(http2.ErrCodeInternal), times: 1, after: 3}, 3, 502, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			body := noise(tc.size)
			a := tc.origin.start(t).do("POST", "/", body).was(tc.status, "PASS")
			if tc.status == 200 {
				equal(t, "what arrived", a.body, digest(strings.NewReader(body)))
			}
			equal(t, "arrivals", tc.origin.arrivals.Load(), tc.arrivals)
		})
	}
}

func TestRefusedRequestIsSentAgainWhileItsClientPauses(t *testing.T) {
	t.Parallel()
	o := &refuser{refuse: goAwayBefore(http2.ErrCodeNo), times: 1, after: 5}
	w := o.start(t).send("POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n5\nfirst\n")
	eventually(t, "the second attempt", func() bool { return o.arrivals.Load() == 2 })
	w.say(fmt.Sprintf("%x\n second\n0\n\n", len(" second")))
	w.answer(t).is(200, "PASS", digest(strings.NewReader("first second")))
}
