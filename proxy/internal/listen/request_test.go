package listen

import (
	"fmt"
	"io"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestKeepAlive(t *testing.T) {
	s := start(t, echoTarget)
	w := s.dial(get("/a"))
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/a")
	w.send("GET /b HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: keep-alive\r\n\r\n/b")
	w.send("GET /c HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n")
	w.expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/c")

	s.dial("GET /d HTTP/1.0\r\n\r\n").expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/d")
}

func echoBody(client Client, req *message.Request) {
	var content []byte
	if req.Body != nil {
		content, _ = io.ReadAll(req.Body)
		content = append(content, req.Body.Trailer().Get("Sum")...)
	}
	reply(client, 200, req.Target+string(content))
}

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	w := start(t, echoBody).dial(get("/a") +
		"POST /b HTTP/1.1\r\nHost: a.test\r\nContent-Length: 3\r\n\r\none" +
		"GET /c HTTP/1.1\r\nHost: a.test\r\nLarge: " + strings.Repeat("x", 20_000) + "\r\n\r\n" +
		"POST /d HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ntwo\r\n0\r\nSum: 7\r\n\r\n" +
		get("/e"))
	for _, want := range []string{"/a", "/bone", "/c", "/dtwo7", "/e"} {
		w.expect(fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(want), want))
	}
}

func TestAnUnreadBodyEndsTheConnection(t *testing.T) {
	w := start(t, echoTarget).dial("POST /a HTTP/1.1\r\nHost: a.test\r\nContent-Length: 33\r\n\r\n" + get("/b"))
	w.expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/a")
}

func TestContinueIsSentOnlyWhenTheBodyIsRead(t *testing.T) {
	const head = "POST /a HTTP/1.1\r\nHost: a.test\r\nExpect: 100-continue\r\nContent-Length: 3\r\n\r\n"
	w := start(t, echoBody).dial(head)
	w.expect("HTTP/1.1 100 Continue\r\n\r\n")
	w.send("one")
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n/aone")

	start(t, echoTarget).dial(head).expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/a")
}

func TestARequestKeepsItsFieldsAsSent(t *testing.T) {
	seen := make(chan *message.Request, 1)
	start(t, func(client Client, req *message.Request) {
		seen <- req.Clone()
		reply(client, 200, "")
	}).dial("GET http://b.test/a%2f?q HTTP/1.1\r\nzebra: 1\r\nHost: a.test\r\nTE: trailers\r\nZEBRA: 2\r\n\r\n")
	want := &message.Request{
		Method: "GET", Scheme: "http", Host: "b.test", Target: "/a%2f?q", Version: "1.1",
		Header: message.Header{{Name: "zebra", Value: "1"}, {Name: "TE", Value: "trailers"}, {Name: "ZEBRA", Value: "2"}},
		Peer:   netip.MustParseAddr("127.0.0.1"), WantsTrailers: true,
	}
	got := receive(t, seen)
	want.Connection = got.Connection
	if got.Connection == nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestEveryProtocolGivesTheSameKindOfRequest(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		res := start(t, func(client Client, req *message.Request) {
			content, _ := io.ReadAll(req.Body)
			reply(client, 200, fmt.Sprintf("%s %s %s %s %s %d %s", req.Scheme, req.Version, req.Peer, req.Method, req.Target, req.Length, content))
		}).agent(protocol).open(t.Context(), "PUT", "/a?b", strings.NewReader("one"))
		want := map[string]string{"plain": "http 1.1", "tls": "https 1.1", "h2": "https 2"}[protocol] + " 127.0.0.1 PUT /a?b 3 one"
		if got, err := io.ReadAll(res.Body); string(got) != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	})
}

func TestRefusals(t *testing.T) {
	s := start(t, echoTarget)
	with := func(fields string) string { return "POST / HTTP/1.1\r\nHost: a.test\r\n" + fields + "\r\n" }
	const tooLarge = "the request's header is larger than 64 KiB or 2048 fields"
	for name, c := range map[string]struct {
		request string
		status  int
		cause   string
	}{
		"version":         {"GET / HTTP/2.0\r\nHost: a.test\r\n\r\n", 505, "only HTTP/1.0, HTTP/1.1 and HTTP/2 are spoken here"},
		"connect":         {"CONNECT a.test:443 HTTP/1.1\r\nHost: a.test\r\n\r\n", 405, "CONNECT is not supported: this is a reverse proxy"},
		"fragment":        {get("/a#b"), 400, "the request target contains a fragment or a space"},
		"other scheme":    {get("ftp://a.test/"), 400, "the request target is neither a path nor an http URL"},
		"host":            {"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", 400, "the request's Host is not valid"},
		"two framings":    {with("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n"), 400, "the request has both Content-Length and Transfer-Encoding"},
		"long Connection": {with("Connection: " + strings.Repeat("a", 1025) + "\r\n"), 400, "the Connection header is too long"},
		"long target":     {get("/" + strings.Repeat("a", 32<<10)), 414, "the request target is longer than 32 KiB"},
		"endless target":  {get("/" + strings.Repeat("a", 64<<10)), 414, "the request target is longer than 32 KiB"},
		"large head":      {with("A: " + strings.Repeat("a", 64<<10) + "\r\n"), 431, tooLarge},
		"many fields":     {with(strings.Repeat("A: a\r\n", 2049)), 431, tooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			w := s.dial(c.request + get("/next"))
			w.t = t
			w.expectRefusal(c.status, c.cause)
		})
	}
}

func TestARefusalDoesNotQuoteTheRequest(t *testing.T) {
	w := start(t, echoTarget).dial("GET / HTTP/1.1\r\nHost: a.test\r\nCookie: secret\x01\r\n\r\n")
	w.expect("HTTP/1.1 400 Bad Request\r\n")
	if rest, err := io.ReadAll(w.in); !strings.Contains(string(rest), "malformed request: ") || strings.Contains(string(rest), "secret") {
		t.Errorf("got %q, %v; want a cause without the cookie", rest, err)
	}
}

func TestASlowHeadIsRefused(t *testing.T) {
	t.Parallel()
	s := start(t, echoTarget, func(o *Options) { o.HeaderTimeout = 200 * time.Millisecond })
	s.dial("GET / HTTP/1.1\r\nHo").expectRefusal(408, "the request's header did not arrive in time")
}

func TestAConnectionBeyondTheLimitIsRefused(t *testing.T) {
	s := start(t, echoTarget, func(o *Options) { o.MaxConnections = 1 })
	s.dial(get("/a")).expect("HTTP/1.1 200 OK\r\n")
	s.dial(get("/b")).expectRefusal(503, "too many connections")
}
