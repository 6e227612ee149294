package listen_test

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/listen/http3"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// uploader is a client that sends one request step by step, and checks none of it.
type uploader interface {
	begin(method string, header message.Header)
	send(content string)
	end(trailer message.Header)
	leave()
	// status returns that of the next response, which may be an interim one.
	status() int
}

// dialers open a port of the server for one protocol, and connect to it.
var dialers = map[string]func(*testing.T, *listen.Server) uploader{"HTTP1": dialHTTP1, "HTTP2": dialHTTP2, "HTTP3": dialHTTP3}

// fields turns lines of the form "name: value" into a header.
func fields(lines ...string) (h message.Header) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h = append(h, message.Field{Name: name, Value: value})
	}
	return h
}

func withPseudoFields(method string, header message.Header) message.Header {
	return append(fields(":method: "+method, ":scheme: https", ":authority: a.test", ":path: /"), header...)
}

func parseStatus(t *testing.T, text string) int {
	status, err := strconv.Atoi(text)
	listen.Must(t, err)
	return status
}

func dialTCP(t *testing.T, server *listen.Server) *net.TCPConn {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	listen.Must(t, err)
	server.Serve(l, nil)
	c, err := net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr))
	listen.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	listen.Must(t, c.SetDeadline(time.Now().Add(listen.Patience)))
	return c
}

type http1Uploader struct {
	t       *testing.T
	conn    *net.TCPConn
	in      *bufio.Reader
	chunked bool
}

func dialHTTP1(t *testing.T, server *listen.Server) uploader {
	c := dialTCP(t, server)
	return &http1Uploader{t: t, conn: c, in: bufio.NewReader(c)}
}

func (u *http1Uploader) write(format string, args ...any) {
	_, err := fmt.Fprintf(u.conn, format, args...)
	listen.Must(u.t, err)
}

func (u *http1Uploader) begin(method string, header message.Header) {
	u.chunked = !header.Has("Content-Length")
	if u.chunked {
		header = header.With("Transfer-Encoding", "chunked")
	}
	u.write("%s / HTTP/1.1\r\nHost: a.test\r\n%s\r\n", method, header.AppendTo(nil))
}

func (u *http1Uploader) send(content string) {
	if u.chunked {
		u.write("%x\r\n%s\r\n", len(content), content)
	} else {
		u.write("%s", content)
	}
}

func (u *http1Uploader) end(trailer message.Header) {
	if u.chunked {
		u.write("0\r\n%s\r\n", trailer.AppendTo(nil))
	} else {
		listen.Must(u.t, u.conn.CloseWrite())
	}
}

func (u *http1Uploader) leave() { listen.Must(u.t, u.conn.Close()) }

func (u *http1Uploader) status() int {
	res, err := http.ReadResponse(u.in, nil)
	listen.Must(u.t, err)
	return res.StatusCode
}

type http2Uploader struct {
	t      *testing.T
	framer *http2.Framer
}

func dialHTTP2(t *testing.T, server *listen.Server) uploader {
	c := dialTCP(t, server)
	_, err := io.WriteString(c, http2.ClientPreface)
	listen.Must(t, err)
	framer := http2.NewFramer(c, c)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	listen.Must(t, framer.WriteSettings())
	return http2Uploader{t, framer}
}

func (u http2Uploader) writeFields(h message.Header, ends bool) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, f := range h {
		listen.Must(u.t, encoder.WriteField(hpack.HeaderField{Name: f.Name, Value: f.Value}))
	}
	listen.Must(u.t, u.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: ends}))
}

func (u http2Uploader) begin(method string, header message.Header) {
	u.writeFields(withPseudoFields(method, header), false)
}

func (u http2Uploader) send(content string) {
	listen.Must(u.t, u.framer.WriteData(1, false, []byte(content)))
}

func (u http2Uploader) end(trailer message.Header) {
	if trailer != nil {
		u.writeFields(trailer, true)
	} else {
		listen.Must(u.t, u.framer.WriteData(1, true, nil))
	}
}

func (u http2Uploader) leave() { listen.Must(u.t, u.framer.WriteRSTStream(1, http2.ErrCodeCancel)) }

func (u http2Uploader) status() int {
	for {
		frame, err := u.framer.ReadFrame()
		listen.Must(u.t, err)
		if header, ok := frame.(*http2.MetaHeadersFrame); ok {
			return parseStatus(u.t, header.PseudoValue("status"))
		}
	}
}

type http3Uploader struct {
	t      *testing.T
	stream *quic.Stream
}

// Frame types and an error code of RFC 9114.
const (
	dataFrame, headersFrame = 0, 1
	requestCancelled        = 0x10c
)

func dialHTTP3(t *testing.T, server *listen.Server) uploader {
	packets, err := net.ListenPacket("udp", "127.0.0.1:0")
	listen.Must(t, err)
	certificate, roots := listen.SelfSigned(t), x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	listen.Must(t, http3.Serve(server, packets, &tls.Config{Certificates: []tls.Certificate{certificate}}))
	c, err := quic.DialAddr(t.Context(), packets.LocalAddr().String(), &tls.Config{RootCAs: roots, NextProtos: []string{"h3"}}, nil)
	listen.Must(t, err)
	t.Cleanup(func() { _ = c.CloseWithError(0, "") })
	stream, err := c.OpenStream()
	listen.Must(t, err)
	listen.Must(t, stream.SetDeadline(time.Now().Add(listen.Patience)))
	return http3Uploader{t, stream}
}

func (u http3Uploader) writeFrame(kind byte, payload []byte) {
	_, err := u.stream.Write(append(quicvarint.Append([]byte{kind}, uint64(len(payload))), payload...))
	listen.Must(u.t, err)
}

func (u http3Uploader) writeFields(h message.Header) {
	var block bytes.Buffer
	encoder := qpack.NewEncoder(&block)
	for _, f := range h {
		listen.Must(u.t, encoder.WriteField(qpack.HeaderField{Name: f.Name, Value: f.Value}))
	}
	u.writeFrame(headersFrame, block.Bytes())
}

func (u http3Uploader) begin(method string, header message.Header) {
	u.writeFields(withPseudoFields(method, header))
}

func (u http3Uploader) send(content string) { u.writeFrame(dataFrame, []byte(content)) }

func (u http3Uploader) end(trailer message.Header) {
	if trailer != nil {
		u.writeFields(trailer)
	}
	listen.Must(u.t, u.stream.Close())
}

func (u http3Uploader) leave() { u.stream.CancelWrite(requestCancelled) }

func (u http3Uploader) status() int {
	in := quicvarint.NewReader(u.stream)
	kind, err := quicvarint.Read(in)
	if err != nil || kind != headersFrame {
		u.t.Fatalf("read a frame of type %d, %v; want HEADERS", kind, err)
	}
	length, err := quicvarint.Read(in)
	listen.Must(u.t, err)
	block := make([]byte, length)
	_, err = io.ReadFull(in, block)
	listen.Must(u.t, err)
	first, err := qpack.NewDecoder().Decode(block)()
	listen.Must(u.t, err)
	return parseStatus(u.t, first.Value)
}
