package listen

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestSendWritesEveryChunk(t *testing.T) {
	noise := make([]byte, 600_001)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	contents := []chunks{
		{nil, 1}, {noise[:100], 7}, {noise[:copyBelow-1], 1000}, {noise[:copyBelow], 100},
		{noise[:20_000], 64 << 10}, {noise[:128<<10], 64 << 10}, {noise, 64 << 10},
	}
	eachProtocol(t, func(t *testing.T, protocol string) {
		a := start(t, func(client Client, req *message.Request) {
			i, _ := strconv.Atoi(req.Target[1:])
			head := message.NewHead(&message.Response{Status: 203, Header: header("Vary", "A"), Length: contents[i].Len()})
			_ = client.Send(head, header("Vary", "B"), contents[i])
		}).agent(protocol)
		for i, c := range contents {
			for method, want := range map[string]string{"GET": string(c.content), "HEAD": ""} {
				res, got := a.fetch(method, fmt.Sprint("/", i))
				if res.StatusCode != 203 || res.ContentLength != c.Len() || got != want {
					t.Errorf("%s of %d bytes: status %d, length %d, and %d bytes that should match", method, c.Len(), res.StatusCode, res.ContentLength, len(got))
				}
				if !slices.Equal(res.Header["Vary"], []string{"A", "B"}) || res.Header["Content-Type"] != nil {
					t.Errorf("%s of %d bytes: header %v; want both lines of Vary and no guessed type", method, c.Len(), res.Header)
				}
			}
		}
	})
}

func TestSendLeavesTheBodyOutForHead(t *testing.T) {
	w := start(t, echoTarget).dial("HEAD /a HTTP/1.1\r\nHost: a.test\r\n\r\n" + get("/b"))
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/b")
}

func TestStreamFraming(t *testing.T) {
	for name, c := range map[string]struct {
		line   string
		length int64
		want   string
	}{
		"known length": {"GET / HTTP/1.1", 5, "Content-Length: 5\r\nAge: 1\r\n\r\nhello"},
		"chunked":      {"GET / HTTP/1.1", message.Unknown, "Age: 1\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\nSum: 7\r\n\r\n"},
		"HEAD":         {"HEAD / HTTP/1.1", 5, "Content-Length: 5\r\nAge: 1\r\n\r\n"},
		"unsized HEAD": {"HEAD / HTTP/1.1", message.Unknown, "Age: 1\r\n\r\n"},
		"HTTP/1.0":     {"GET / HTTP/1.0", 5, "Content-Length: 5\r\nAge: 1\r\nConnection: keep-alive\r\n\r\nhello"},
	} {
		t.Run(name, func(t *testing.T) {
			request := c.line + "\r\nHost: a.test\r\nConnection: keep-alive\r\n\r\n"
			w := start(t, streamHello(c.length)).dial(request + request)
			w.expect(strings.Repeat("HTTP/1.1 200 OK\r\n"+c.want, 2))
		})
	}
}

func streamHello(length int64) handler {
	return func(client Client, _ *message.Request) {
		res := &message.Response{Status: 200, Length: length, Body: message.Bytes([]byte("hello"), header("Sum", "7"))}
		_, _ = client.Stream(res, header("Age", "1"))
	}
}

func TestStreamEndsAnUnsizedBodyForHTTP10ByClosing(t *testing.T) {
	w := start(t, streamHello(message.Unknown)).dial("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
	w.expectLast("HTTP/1.1 200 OK\r\nAge: 1\r\nConnection: close\r\n\r\nhello")
}

func TestStreamSendsTheTrailer(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		res, got := start(t, streamHello(message.Unknown)).agent(protocol).fetch("GET", "/")
		if got != "hello" || res.Header.Get("Age") != "1" || res.Trailer.Get("Sum") != "7" {
			t.Errorf("got %q with header %v and trailer %v", got, res.Header, res.Trailer)
		}
	})
}

func TestStreamSendsWhatArrivesAndBreaksOffWithItsBody(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		for _, length := range []int64{message.Unknown, 10} {
			body, upstream := io.Pipe()
			outcome := make(chan string, 1)
			res := start(t, func(client Client, _ *message.Request) {
				outcome <- fmt.Sprint(client.Stream(&message.Response{Status: 200, Length: length, Body: readerBody{body}}, nil))
			}).agent(protocol).open(t.Context(), "GET", "/", nil)

			_, err := io.WriteString(upstream, "hello")
			must(t, err)
			must(t, iotest.TestReader(io.LimitReader(res.Body, 5), []byte("hello")))
			upstream.CloseWithError(errors.New("cut short"))
			if rest, err := io.ReadAll(res.Body); len(rest) > 0 || err == nil {
				t.Errorf("length %d: the client read %q, %v; want an error", length, rest, err)
			}
			if got := receive(t, outcome); got != "5 cut short" {
				t.Errorf("length %d: Stream = %s; want 5 cut short", length, got)
			}
		}
	})
}

func TestAFailingBodyResetsAClientThatReadsUntilTheClose(t *testing.T) {
	w := start(t, func(client Client, _ *message.Request) {
		body := readerBody{iotest.ErrReader(errors.New("cut short"))}
		_, _ = client.Stream(&message.Response{Status: 200, Length: message.Unknown, Body: body}, nil)
	}).dial("GET / HTTP/1.0\r\n\r\n")
	if got, err := io.ReadAll(w.in); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %q, %v; want a reset", got, err)
	}
}

func hint(client Client, req *message.Request) {
	client.Inform(&message.Response{Status: 103, Header: header("Link", "</a.css>")})
	echoTarget(client, req)
}

func TestInformPrecedesTheResponse(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		var got []string
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				got = append(got, fmt.Sprint(status, h["Link"]))
				return nil
			},
		})
		res := start(t, hint).agent(protocol).open(ctx, "GET", "/", nil)
		got = append(got, fmt.Sprint(res.StatusCode, res.Header["Link"]))
		if want := []string{"103 [</a.css>]", "200 []"}; !slices.Equal(got, want) {
			t.Errorf("got %q; want %q", got, want)
		}
	})
}

func TestInformSparesHTTP10(t *testing.T) {
	start(t, hint).dial("GET /a HTTP/1.0\r\n\r\n").expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/a")
}
