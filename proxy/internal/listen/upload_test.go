package listen_test

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
)

const (
	// timeout is the server's ClientTimeout. It runs out only when a test moves the clock.
	timeout = time.Hour

	expect = "expect: 100-continue"
	grpc   = "content-type: application/grpc"
	sized  = "content-length: 6"
)

var uploadCases = map[string]func(x *exchange){
	"a whole body stays whole after Close": func(x *exchange) {
		x.start("POST", sized)
		x.send("abc")
		x.read("abc")
		x.send("def")
		x.end(nil)
		x.readToEnd("def", io.EOF)
		x.close()
		x.readToEnd("", io.EOF)
	},
	"the trailer comes with the end, and without hop-by-hop fields": func(x *exchange) {
		x.start("POST")
		x.send("abc")
		x.end(fields("sum: 7", "proxy-authentication-info: secret"))
		x.read("a")
		x.expectTrailer()
		x.readToEnd("bc", io.EOF)
		x.expectTrailer("7")
	},
	"an empty read takes nothing": func(x *exchange) {
		x.begin("POST", nil)
		x.send("abc")
		x.end(nil)
		x.awaitHandler()
		if n, err := x.body.Read(nil); n != 0 || err != nil {
			x.t.Errorf("Read(nil) = %d, %v", n, err)
		}
		x.readToEnd("abc", io.EOF)
	},
	"a body shorter than its length fails": func(x *exchange) {
		x.start("POST", sized)
		x.send("abc")
		x.end(nil)
		x.readToEnd("abc", message.ErrClientBody)
		x.reply(400)
	},
	"nothing beyond the length is read": func(x *exchange) {
		x.start("POST", sized)
		x.send("abc")
		x.read("abc")
		x.send("defg")
		// In HTTP/1 the excess is the next request. In the others it makes this one malformed.
		got := listen.Receive(x.t, x.beginReading())
		if len(got.content) > 3 || errors.Is(got.err, io.EOF) != (x.version == "1.1") {
			x.t.Errorf("read %q, %v", got.content, got.err)
		}
	},
	"a client that leaves fails the body": func(x *exchange) {
		x.start("POST")
		x.send("abc")
		x.read("abc")
		x.leave()
		x.readToEnd("", message.ErrClientBody)
	},
	"the first read sends Continue, and no other does": func(x *exchange) {
		x.start("POST", sized, expect)
		pending := x.blockedRead()
		x.send("abc")
		x.send("def")
		x.end(nil)
		x.expectRead(pending, "abcdef", io.EOF)
		x.reply(200)
	},
	"a GET without a length gets its Continue too": func(x *exchange) {
		x.start("GET", expect)
		pending := x.blockedRead()
		x.send("abc")
		x.end(nil)
		x.expectRead(pending, "abc", io.EOF)
	},
	"an unread body is not asked for": func(x *exchange) {
		x.start("POST", sized, expect)
		x.reply(413)
	},
	"a closed body is not asked for": func(x *exchange) {
		x.start("POST", sized, expect)
		x.close()
		x.readToEnd("", message.ErrClosed)
		x.reply(413)
	},
	"Close interrupts a read": func(x *exchange) {
		x.start("POST", expect)
		pending := x.blockedRead()
		x.close()
		x.expectRead(pending, "", message.ErrClosed)
		x.close()
		x.reply(200)
	},
	"the handler's return interrupts a read, and its response arrives": func(x *exchange) {
		x.start("POST", sized, expect)
		pending := x.blockedRead()
		x.reply(413)
		x.expectRead(pending, "", message.ErrClosed)
		x.readToEnd("", message.ErrClosed)
	},
	"a stalled body fails for good, and can be answered": func(x *exchange) {
		x.start("POST", sized, expect)
		pending := x.blockedRead()
		x.server.Elapse(timeout + time.Second)
		x.expectRead(pending, "", os.ErrDeadlineExceeded)
		x.send("abcdef")
		x.close()
		x.readToEnd("", os.ErrDeadlineExceeded)
		x.reply(408)
	},
	"time before a read does not count": func(x *exchange) {
		x.start("POST", expect)
		x.server.Elapse(timeout * 3 / 4)
		pending := x.blockedRead()
		x.server.Elapse(timeout * 3 / 4)
		x.expectUnharmed(pending)
	},
	"a client that takes its response has not stalled": func(x *exchange) {
		x.start("POST", expect)
		pending := x.blockedRead()
		respond := x.stream()
		x.server.Elapse(timeout * 3 / 4)
		respond("more")
		x.server.Elapse(timeout * 3 / 4)
		x.expectUnharmed(pending)
	},
	"a response that has only begun excuses no stall": func(x *exchange) {
		x.start("POST", expect)
		pending := x.blockedRead()
		x.stream()
		x.server.Elapse(2 * timeout)
		x.expectRead(pending, "", os.ErrDeadlineExceeded)
	},
	"a gRPC call may pause once it has been accepted": func(x *exchange) {
		x.start("POST", grpc, expect)
		pending := x.blockedRead()
		x.stream()
		x.server.Elapse(2 * timeout)
		x.expectUnharmed(pending)
	},
	"a gRPC call may not pause before that": func(x *exchange) {
		x.start("POST", grpc, expect)
		pending := x.blockedRead()
		x.server.Elapse(2 * timeout)
		x.expectRead(pending, "", os.ErrDeadlineExceeded)
	},
}

func TestUploadsAreAlikeInEveryProtocol(t *testing.T) {
	t.Parallel()
	for name, script := range uploadCases {
		for protocol := range dialers {
			t.Run(name+"/"+protocol, func(t *testing.T) { script(newExchange(t, protocol, timeout)) })
		}
	}
}

func TestAnHTTP3GetThatNeverEndsIsRefused(t *testing.T) {
	t.Parallel()
	x := newExchange(t, "HTTP3", 500*time.Millisecond)
	x.begin("GET", nil)
	x.expectStatus(408)
}

// exchange is one request, for which a test plays both the client and the handler.
type exchange struct {
	uploader
	t      *testing.T
	server *listen.Server

	arrived       chan struct{} // closed once the next three fields are set
	client        listen.Client
	body          message.Body
	version       string
	returnHandler func()
}

func newExchange(t *testing.T, protocol string, clientTimeout time.Duration) *exchange {
	done := make(chan struct{})
	x := &exchange{t: t, arrived: make(chan struct{}), returnHandler: sync.OnceFunc(func() { close(done) })}
	x.server = listen.NewServer(listen.HandlerFunc(func(client listen.Client, req *message.Request) {
		x.client, x.body, x.version = client, req.Body, req.Version
		close(x.arrived)
		<-done
	}), listen.Options{HeaderTimeout: 10 * timeout, IdleTimeout: 10 * timeout, ClientTimeout: clientTimeout, MaxConnections: 1, Log: zerolog.Nop()})
	x.server.StopReaper()
	t.Cleanup(func() { x.server.Shutdown(t.Context()) })
	x.uploader = dialers[protocol](t, x.server)
	t.Cleanup(x.returnHandler)
	return x
}

func (x *exchange) awaitHandler() {
	x.t.Helper()
	listen.Receive(x.t, x.arrived)
}

// start sends the request's header, and waits until the handler has it.
func (x *exchange) start(method string, lines ...string) {
	x.t.Helper()
	x.begin(method, fields(lines...))
	x.awaitHandler()
}

func (x *exchange) close() {
	x.t.Helper()
	listen.Must(x.t, x.body.Close())
}

// read takes a part of the body that does not reach its end.
func (x *exchange) read(want string) {
	x.t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(x.body, got); err != nil || string(got) != want {
		x.t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

// outcome is what was read from a body up to its first error.
type outcome struct {
	content string
	err     error
}

// beginReading reads the rest of the body on another goroutine.
func (x *exchange) beginReading() <-chan outcome {
	pending := make(chan outcome, 1)
	go func() {
		content, err := io.ReadAll(x.body)
		if err == nil {
			err = io.EOF
		}
		pending <- outcome{string(content), err}
	}()
	return pending
}

// blockedRead is beginReading for a request that expects 100 Continue. It returns once the
// read has sent that and waits for content.
func (x *exchange) blockedRead() <-chan outcome {
	x.t.Helper()
	pending := x.beginReading()
	x.expectStatus(100)
	x.client.Inform(&message.Response{Status: 103}) // this waits until the write of the 100 has returned
	x.expectStatus(103)
	return pending
}

// expectRead checks the content, and that the error is of the wanted kind and no other.
func (x *exchange) expectRead(pending <-chan outcome, content string, end error) {
	x.t.Helper()
	got := listen.Receive(x.t, pending)
	if got.content != content {
		x.t.Errorf("read %q; want %q", got.content, content)
	}
	want := []error{end}
	if errors.Is(end, os.ErrDeadlineExceeded) {
		want = append(want, message.ErrClientBody)
	}
	for _, kind := range []error{io.EOF, message.ErrClosed, message.ErrClientBody, os.ErrDeadlineExceeded} {
		if errors.Is(got.err, kind) != slices.Contains(want, kind) {
			x.t.Fatalf("the body ended with %q; want %q", got.err, end)
		}
	}
}

func (x *exchange) readToEnd(content string, end error) {
	x.t.Helper()
	x.expectRead(x.beginReading(), content, end)
}

// expectUnharmed has the client finish its upload, which a pending read must get whole.
func (x *exchange) expectUnharmed(pending <-chan outcome) {
	x.t.Helper()
	x.send("abc")
	x.end(nil)
	x.expectRead(pending, "abc", io.EOF)
}

func (x *exchange) expectTrailer(values ...string) {
	x.t.Helper()
	got := x.body.Trailer()
	if !slices.EqualFunc(got, values, func(f message.Field, value string) bool { return f.Value == value }) {
		x.t.Errorf("the trailer is %q; want the values %q", got, values)
	}
}

func (x *exchange) expectStatus(want int) {
	x.t.Helper()
	if got := x.status(); got != want {
		x.t.Fatalf("the client got %d; want %d", got, want)
	}
}

// reply has the handler answer and return. That must be the next response which the client gets.
func (x *exchange) reply(status int) {
	x.t.Helper()
	listen.Reply(x.client, status, "")
	x.returnHandler()
	x.expectStatus(status)
}

// stream begins a response, and returns a function that sends more of it.
func (x *exchange) stream() (respond func(content string)) {
	x.t.Helper()
	body, upstream := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer body.Close()
		_, _ = x.client.Stream(&message.Response{Status: 200, Length: message.Unknown, Body: listen.BodyOf(body)}, nil)
	}()
	x.t.Cleanup(func() {
		_ = upstream.Close()
		<-done
	})
	respond = func(content string) {
		// The server takes the empty part only when it has written all that came before.
		for _, part := range []string{content, ""} {
			_, err := io.WriteString(upstream, part)
			listen.Must(x.t, err)
		}
	}
	respond("")
	x.expectStatus(200)
	return respond
}
