package listen

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// patience bounds every wait, so that a fault fails its test instead of hanging.
const patience = 10 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func receive[T any](t *testing.T, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(patience):
		t.Fatal("nothing arrived in time")
	}
	return value
}

func header(name, value string) message.Header { return message.Header{{Name: name, Value: value}} }

// chunks is a message.Content that is cut at every multiple of size.
type chunks struct {
	content []byte
	size    int64
}

func (c chunks) Len() int64 { return int64(len(c.content)) }

func (c chunks) At(offset int64) []byte {
	return c.content[offset:min(c.Len(), (offset/c.size+1)*c.size)]
}

// readerBody is a message.Body that is never ready.
type readerBody struct{ io.Reader }

func (readerBody) Close() error            { return nil }
func (readerBody) Ready() bool             { return false }
func (readerBody) Trailer() message.Header { return nil }

// reply sends a complete response with no field but Content-Length.
func reply(client Client, status int, text string) {
	head := message.NewHead(&message.Response{Status: status, Length: int64(len(text))})
	_ = client.Send(head, nil, chunks{[]byte(text), copyBelow})
}

// handler is a Handler that answers a refusal with its cause.
type handler func(client Client, req *message.Request)

func (h handler) Serve(client Client, req *message.Request)    { h(client, req) }
func (handler) Refuse(client Client, status int, cause string) { reply(client, status, cause) }

func echoTarget(client Client, req *message.Request) { reply(client, 200, req.Target) }

// site is a Server with a plain and a secure listener.
type site struct {
	*Server
	t             *testing.T
	plain, secure string
	roots         *x509.CertPool
}

func start(t *testing.T, serve handler, changes ...func(*Options)) *site {
	t.Helper()
	opts := Options{HeaderTimeout: patience, ClientTimeout: patience, IdleTimeout: patience, MaxConnections: 100, Log: zerolog.Nop()}
	for _, change := range changes {
		change(&opts)
	}
	s := &site{Server: NewServer(serve, opts), t: t, roots: x509.NewCertPool()}
	t.Cleanup(func() { s.Shutdown(t.Context()) })
	listen := func(secure *tls.Config) string {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		s.Serve(l, secure)
		return l.Addr().String()
	}
	certificate := selfSigned(t)
	s.roots.AddCert(certificate.Leaf)
	s.plain = listen(nil)
	s.secure = listen(&tls.Config{Certificates: []tls.Certificate{certificate}, NextProtos: []string{"h2", "http/1.1"}})
	return s
}

func selfSigned(t *testing.T) tls.Certificate {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	leaf, err := x509.ParseCertificate(der)
	must(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}
}

// agent is a net/http client that speaks one protocol over one connection.
type agent struct {
	t      *testing.T
	client *http.Client
	url    string
}

// eachProtocol runs a test in parallel over plain HTTP/1.1, HTTP/1.1 with TLS, and HTTP/2.
func eachProtocol(t *testing.T, test func(t *testing.T, protocol string)) {
	t.Parallel()
	for _, protocol := range []string{"plain", "tls", "h2"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			test(t, protocol)
		})
	}
}

func (s *site) agent(protocol string) agent {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: s.roots}, Protocols: new(http.Protocols), MaxConnsPerHost: 1}
	transport.Protocols.SetHTTP1(protocol != "h2")
	transport.Protocols.SetHTTP2(protocol == "h2")
	s.t.Cleanup(transport.CloseIdleConnections)
	a := agent{s.t, &http.Client{Transport: transport, Timeout: patience}, "https://" + s.secure}
	if protocol == "plain" {
		a.url = "http://" + s.plain
	}
	return a
}

// open returns a response whose body is still to be read.
func (a agent) open(ctx context.Context, method, target string, body io.Reader) *http.Response {
	a.t.Helper()
	req, err := http.NewRequestWithContext(ctx, method, a.url+target, body)
	must(a.t, err)
	res, err := a.client.Do(req)
	must(a.t, err)
	a.t.Cleanup(func() { _ = res.Body.Close() })
	return res
}

func (a agent) fetch(method, target string) (*http.Response, string) {
	a.t.Helper()
	res := a.open(a.t.Context(), method, target, nil)
	content, err := io.ReadAll(res.Body)
	must(a.t, err)
	return res, string(content)
}

// wire is a plain connection on which a test writes and reads exact bytes.
type wire struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func (s *site) dial(request string) wire {
	s.t.Helper()
	c, err := net.Dial("tcp", s.plain)
	must(s.t, err)
	s.t.Cleanup(func() { _ = c.Close() })
	must(s.t, c.SetDeadline(time.Now().Add(patience)))
	w := wire{c, s.t, bufio.NewReader(c)}
	w.send(request)
	return w
}

func get(target string) string { return "GET " + target + " HTTP/1.1\r\nHost: a.test\r\n\r\n" }

func (w wire) send(text string) {
	w.t.Helper()
	_, err := io.Copy(w.Conn, strings.NewReader(text))
	must(w.t, err)
}

func (w wire) expect(want string) {
	w.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(w.in, got); string(got[:n]) != want {
		w.t.Fatalf("read %q, %v; want %q", got[:n], err, want)
	}
}

// expectLast is expect for the bytes before an orderly close.
func (w wire) expectLast(want string) {
	w.t.Helper()
	if got, err := io.ReadAll(w.in); string(got) != want || err != nil {
		w.t.Fatalf("read %q, %v; want %q and the end", got, err, want)
	}
}

func (w wire) expectRefusal(status int, cause string) {
	w.t.Helper()
	res, err := http.ReadResponse(w.in, nil)
	must(w.t, err)
	got, err := io.ReadAll(res.Body)
	must(w.t, err)
	if res.StatusCode != status || string(got) != cause || !res.Close {
		w.t.Errorf("got %d %q, closing: %t; want %d %q and a close", res.StatusCode, got, res.Close, status, cause)
	}
	w.expectLast("")
}
