package listen

import (
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestContextEndsWhenTheClientLeaves(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		contexts := make(chan context.Context, 1)
		body, upstream := io.Pipe()
		defer upstream.Close()
		start(t, func(client Client, _ *message.Request) {
			contexts <- client.WillWait()
			_, _ = client.Stream(&message.Response{Status: 200, Length: 1, Body: readerBody{body}}, nil)
		}).agent(protocol).open(ctx, "GET", "/", nil)

		served := receive(t, contexts)
		must(t, served.Err())
		leave()
		receive(t, served.Done())
		if err := served.Err(); !errors.Is(err, context.Canceled) {
			t.Errorf("the context ended with %v", err)
		}
	})
}

func TestTheNextRequestIsNotTakenForTheClientLeaving(t *testing.T) {
	watched, sent := make(chan struct{}), make(chan struct{})
	s := start(t, func(client Client, req *message.Request) {
		ctx := client.WillWait()
		if c := client.(*conn); req.Target == "/a" {
			c.server.reap() // Two visits start the watch.
			c.server.reap()
			close(watched)
			<-sent
		}
		if ctx.Err() == nil {
			echoTarget(client, req)
		}
	})
	w := s.dial(get("/a"))
	receive(t, watched)
	w.send(get("/b"))
	close(sent)
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/aHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/b")
}

// lines is a log that a test can wait for.
type lines chan string

func (l lines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestAPanicCostsOneRequest(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		log := make(lines, 1)
		a := start(t, func(client Client, req *message.Request) {
			if req.Target == "/panic" {
				panic("broken handler")
			}
			echoTarget(client, req)
		}, func(o *Options) { o.Log = zerolog.New(log) }).agent(protocol)

		if res, got := a.fetch("GET", "/panic"); res.StatusCode != 500 || got != "internal error" {
			t.Errorf("got %d %q; want 500 internal error", res.StatusCode, got)
		}
		if line := receive(t, log); !strings.HasPrefix(line, `{"level":"error","panic":"broken handler","stack":"goroutine `) {
			t.Errorf("logged %s", line)
		}
		if _, got := a.fetch("GET", "/next"); got != "/next" {
			t.Errorf("the next request got %q", got)
		}
	})
}

// panicker is a reader that panics once its channel is closed.
type panicker chan struct{}

func (p panicker) Read([]byte) (int, error) {
	<-p
	panic("broken body")
}

func TestAPanicBreaksOffAResponseThatHasBegun(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		body := make(panicker)
		res := start(t, func(client Client, _ *message.Request) {
			_, _ = client.Stream(&message.Response{Status: 200, Length: message.Unknown, Body: readerBody{body}}, nil)
		}).agent(protocol).open(t.Context(), "GET", "/", nil)
		close(body)
		if got, err := io.ReadAll(res.Body); len(got) > 0 || err == nil {
			t.Errorf("read %q, %v; want an error", got, err)
		}
	})
}

func TestAnIdleConnectionIsClosed(t *testing.T) {
	t.Parallel()
	s := start(t, echoTarget, func(o *Options) { o.IdleTimeout = time.Millisecond })
	s.dial(get("/a")).expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/a")
}

func TestDrainEndsEachConnectionAfterItsNextResponse(t *testing.T) {
	s := start(t, echoTarget)
	w := s.dial(get("/a"))
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/a")
	if s.Draining() || s.Connections() != 1 {
		t.Fatalf("draining: %t, with %d connections; want false and 1", s.Draining(), s.Connections())
	}
	s.Drain()
	s.Drain()
	w.send(get("/b"))
	w.expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/b")
	s.dial(get("/c")).expectLast("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\n/c")
}

func TestShutdownWaitsForAResponse(t *testing.T) {
	eachProtocol(t, func(t *testing.T, protocol string) {
		body, upstream := io.Pipe()
		s := start(t, func(client Client, _ *message.Request) {
			_, _ = client.Stream(&message.Response{Status: 200, Length: 5, Body: readerBody{body}}, nil)
		})
		a := s.agent(protocol)
		res := a.open(t.Context(), "GET", "/", nil)
		broken := make(chan int, 1)
		go func() { broken <- s.Shutdown(t.Context()) }()
		for !s.Draining() {
			runtime.Gosched()
		}

		_, err := io.WriteString(upstream, "hello")
		must(t, errors.Join(err, upstream.Close()))
		if got, err := io.ReadAll(res.Body); string(got) != "hello" || err != nil {
			t.Errorf("read %q, %v; want hello", got, err)
		}
		a.client.CloseIdleConnections()
		if n := receive(t, broken); n != 0 || s.Connections() != 0 {
			t.Errorf("Shutdown broke off %d and left %d connections; want none", n, s.Connections())
		}
	})
}

func TestShutdownClosesIdleConnectionsAndListeners(t *testing.T) {
	t.Parallel()
	s := start(t, echoTarget)
	w := s.dial(get("/a"))
	w.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n/a")
	ctx, cancel := context.WithTimeout(t.Context(), patience/2)
	defer cancel()
	if broken := s.Shutdown(ctx); broken != 0 {
		t.Errorf("Shutdown broke off %d connections; want none", broken)
	}
	w.expectLast("")
	for _, l := range s.listeners {
		if err := l.Close(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("closing a listener again = %v; want ErrClosed", err)
		}
	}
}

func TestShutdownBreaksOffWhatIsLeftWhenItsContextEnds(t *testing.T) {
	arrived := make(chan struct{})
	s := start(t, func(Client, *message.Request) {
		close(arrived)
		<-t.Context().Done()
	})
	w := s.dial(get("/"))
	receive(t, arrived)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if broken := s.Shutdown(ctx); broken != 1 {
		t.Errorf("Shutdown broke off %d connections; want 1", broken)
	}
	if got, err := io.ReadAll(w.in); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %q, %v; want a reset", got, err)
	}
}
