package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

// outlive lets Larder's timeouts, set to this length, run out.
const outlive = 300 * time.Millisecond

var shortClientTimeouts = []string{"CLIENT_TIMEOUT=300ms", "IDLE_TIMEOUT=300ms"}

func TestEventsFlushAtOnceAndOutliveEveryTimeout(t *testing.T) {
	events, gone := make(chan string), make(gate)
	l, _ := setup(t, func(c *call) {
		defer gone.open()
		c.head(200, fresh, "Content-Type: text/event-stream")
		c.send("")
		for {
			select {
			case event := <-events:
				c.send(event)
			case <-c.Context().Done():
				return
			}
		}
	}, append(shortClientTimeouts, "UPSTREAM_TIMEOUT=2s")...)
	a := l.open("/").was(200, "PASS").because("event-stream") // the head came before any event
	events <- "data: 1\n\n"
	a.read("data: 1\n\n")
	time.Sleep(2*time.Second + outlive) // real time: that no timeout fires is the point
	events <- "data: 2\n\n"
	a.read("data: 2\n\n")
	must(t, a.Body.Close())
	receive(t, gone)
}

func TestCacheableStreamWithoutEndIsLetGo(t *testing.T) {
	gone := make(gate)
	l, _ := setup(t, func(c *call) {
		defer gone.open()
		c.head(200, fresh)
		for tick := time.Tick(10 * time.Millisecond); c.Context().Err() == nil; <-tick {
			c.send("tick\n")
		}
	}, "UPSTREAM_TIMEOUT=1s")
	a := l.open("/").read("tick\n")
	eventually(t, "the fill to stop storing", func() bool { return l.stats().NotCached["too-slow"].Count == 1 })
	a.read(strings.Repeat("tick\n", 150))
	must(t, a.Body.Close())
	receive(t, gone)
}

func TestClientLeavingCancelsAPass(t *testing.T) {
	for name, request := range map[string]string{
		"with a body":  "QUERY / HTTP/1.1\nHost: a\nContent-Length: 1\n\nx",
		"without":      "OPTIONS / HTTP/1.1\nHost: a\n\n",
		"a long poll":  "GET / HTTP/1.1\nHost: a\n\n",
		"in an upload": "PUT / HTTP/1.1\nHost: a\nContent-Length: 100\n\nx",
	} {
		t.Run(name, func(t *testing.T) {
			gone := make(gate)
			l, o := setup(t, func(c *call) {
				if c.n == 1 {
					c.ok("Cache-Control: no-store")
					return
				}
				_, _ = io.Copy(io.Discard, c.Body)
				c.hold(nil)
				gone.open()
			})
			l.get("/", "Host: a")
			w := l.send(request)
			o.awaitRequests(2)
			must(t, w.Close())
			receive(t, gone)
		})
	}
}

// echoTunnel accepts an upgrade and then echoes until the client has finished.
func echoTunnel(c *call) {
	conn, buffered, err := http.NewResponseController(c.w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	_, _ = fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\nhello\n", c.Header.Get("Upgrade"))
	_, _ = io.Copy(conn, buffered)
	_, _ = io.WriteString(conn, "bye\n")
}

const upgradeRequest = "GET / HTTP/1.1\nHost: a\nConnection: keep-alive, Upgrade\nUpgrade: websocket\n\n"

func TestUpgradeTunnelsBothWays(t *testing.T) {
	l, _ := setup(t, echoTunnel)
	w := l.send(upgradeRequest + "early")
	contains(t, "head", w.head(), "HTTP/1.1 101 ", "Upgrade: websocket\n", "Connection: Upgrade\n")
	w.say(" late")
	must(t, w.Conn.(*net.TCPConn).CloseWrite())
	rest, err := io.ReadAll(w)
	must(t, err)
	equal(t, "tunnelled", string(rest), "hello\nearly latebye\n")
}

func TestIdleTunnelOutlivesTheClientsTimeouts(t *testing.T) {
	l, _ := setup(t, echoTunnel, shortClientTimeouts...)
	w := l.send(upgradeRequest)
	contains(t, "head", w.head(), "HTTP/1.1 101 ")
	time.Sleep(3 * outlive) // real time: that no timeout fires is the point
	const want = "hello\nlate"
	w.say("late")
	got := make([]byte, len(want))
	_, err := io.ReadFull(w, got)
	must(t, err)
	equal(t, "tunnelled", string(got), want)
}

func digest(r io.Reader) string {
	sum := sha256.New()
	n, err := io.Copy(sum, r)
	return fmt.Sprintf("%d %x %v", n, sum.Sum(nil), err)
}

func TestUploadsOfAnySizeInConstantMemory(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.reply(200, digest(c.Body)) })
	upload := func() io.Reader { return io.NewSectionReader(cut{}, 0, 100<<20) }
	want := digest(upload())
	open(t, client, "POST", l.url, upload()).finish().is(200, "PASS", want)

	w := l.send(fmt.Sprintf("PUT / HTTP/1.1\nHost: a\nContent-Length: %d\n\n", 100<<20))
	_, err := io.Copy(w.Conn, upload())
	must(t, err)
	w.answer(t).is(200, "PASS", want)
	if peak := l.peakMemory(); peak > 64<<20 {
		t.Errorf("peak memory is %d MiB", peak>>20)
	}

	const form = "--b\r\nContent-Disposition: form-data; name=z; filename=f\r\n\r\n1\r\n--b\r\nContent-Disposition: form-data; name=a\r\n\r\n2\r\n--b--\r\n"
	l.do("POST", "/", form, "Content-Type: multipart/form-data; boundary=b").is(200, "PASS", digest(strings.NewReader(form)))
}

func TestAbortedUploadNeverLooksCompleteUpstream(t *testing.T) {
	for _, framing := range []string{"Content-Length: 100\n\nhalf", "Transfer-Encoding: chunked\n\n4\nhalf\n"} {
		t.Run(framing[:8], func(t *testing.T) {
			ended := make(chan error, 1)
			l, o := setup(t, func(c *call) { _, err := io.ReadAll(c.Body); ended <- err })
			w := l.send("POST / HTTP/1.1\nHost: a\n" + framing)
			o.awaitRequests(1)
			must(t, w.Close())
			if receive(t, ended) == nil {
				t.Error("the origin saw a clean end")
			}
		})
	}
}

func TestExpectContinueIsTheUpstreamsDecision(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.URL.Path == "/refused" {
			c.reply(401, "no")
		} else {
			body, _ := io.ReadAll(c.Body)
			c.reply(200, string(body))
		}
	})
	const rest = " HTTP/1.1\nHost: a\nContent-Length: 4\nExpect: 100-continue\n\n"
	contains(t, "head", l.send("POST /refused"+rest).head(), "HTTP/1.1 401 ", "Connection: close")

	w := l.send("POST /" + rest)
	equal(t, "head", w.head(), "HTTP/1.1 100 Continue\n\n")
	w.say("body")
	w.answer(t).is(200, "PASS", "body")
	w.say("GET / HTTP/1.1\nHost: a\n\n")
	w.answer(t).was(200, "PASS")
}

func TestEarly413ReachesAClientThatIsStillSending(t *testing.T) {
	t.Parallel()
	l := start(t, newRawOrigin(t, func(w wire, _ int) {
		w.head()
		w.say("HTTP/1.1 413 Too Large\nContent-Length: 3\nConnection: close\n\nbig")
	}))
	body := noise(16 << 20)
	for range 5 {
		w := l.send(fmt.Sprintf("POST / HTTP/1.1\nHost: a\nContent-Length: %d\n\n", len(body)))
		_, err := io.WriteString(w.Conn, body)
		must(t, err)
		w.answer(t).is(413, "PASS", "big")
	}
}

func TestTrailersPassBothWays(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		_, _ = io.ReadAll(c.Body)
		c.head(200, fresh, "Trailer: X-Sum")
		c.send("body")
		c.w.Header().Set("X-Sum", "sum"+c.Trailer.Get("X-Sent")+c.Trailer.Get("X-Forwarded-For")+c.Trailer.Get("Cookie"))
	})
	for _, outcome := range []string{"MISS", "HIT"} {
		equal(t, "trailer", l.get("/").is(200, outcome, "body").Trailer.Get("X-Sum"), "sum")
	}
	a := l.send("POST / HTTP/1.1\nHost: a\nTrailer: X-Sent\nTransfer-Encoding: chunked\n\n1\nx\n0\nX-Sent: -up\nX-Forwarded-For: 192.0.2.1\nCookie: a=b\n\n").answer(t)
	equal(t, "trailer", a.Trailer.Get("X-Sum"), "sum-up")
}

func TestInterimResponsesAreForwardedInOrderAndNeverStored(t *testing.T) {
	t.Parallel()
	l := start(t, newRawOrigin(t, func(w wire, _ int) {
		for w.head() != "" {
			w.say("HTTP/1.1 102 Processing\n\nHTTP/1.1 103 Early Hints\nLink: </a.css>\n\nHTTP/1.1 200 OK\n" + fresh + "\nContent-Length: 2\n\nok")
		}
	}))
	w := l.send("GET / HTTP/1.1\nHost: a\n\nGET / HTTP/1.1\nHost: a\n\nDELETE /x HTTP/1.1\nHost: a\n\n")
	for _, outcome := range []string{"MISS", "HIT", "PASS"} {
		if outcome != "HIT" {
			equal(t, "interim", w.head()+w.head(), "HTTP/1.1 102 Processing\n\nHTTP/1.1 103 Early Hints\nLink: </a.css>\n\n")
		}
		w.answer(t).is(200, outcome, "ok").has("Link:")
	}
	l.send("GET /old HTTP/1.0\n\n").answer(t).is(200, "MISS", "ok")
}

func TestHTTP10Clients(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.head(200, fresh)
		c.send("streamed")
	})
	all, err := io.ReadAll(l.send("GET / HTTP/1.0\nConnection: keep-alive\n\n"))
	must(t, err)
	contains(t, "response", string(all), "Connection: close\r\n\r\nstreamed")
	lacks(t, "response", string(all), "chunked")

	w := l.send("GET / HTTP/1.0\nConnection: keep-alive\n\nGET / HTTP/1.0\n\n")
	w.answer(t).is(200, "HIT", "streamed").has("Connection: keep-alive")
	w.answer(t).is(200, "HIT", "streamed")
	_, err = w.ReadByte()
	equal(t, "after the last response", err, io.EOF)
}

func TestSubscribersDoNotWaitForEachOther(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.reply(200, "data: 1\n\n", "Content-Type: text/event-stream") })
	answers := crowd(3, func(int) *answer { return l.get("/", "Accept: text/event-stream") })
	o.awaitRequests(3)
	g.open()
	for _, a := range answers() {
		a.is(200, "PASS", "data: 1\n\n")
	}
}
