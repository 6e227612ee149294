package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestQuietClientKeepsAStreamUntilTheResponsePausesToo(t *testing.T) {
	for _, http2 := range []bool{false, true} {
		t.Run(fmt.Sprint("HTTP2=", http2), func(t *testing.T) {
			const messages = 40 // real time: they take twice the client timeout
			cert, gone := newCertificate(t), make(gate)
			l, _ := setup(t, func(c *call) {
				defer gone.open()
				_ = http.NewResponseController(c.w).EnableFullDuplex()
				for tick, i := time.Tick(50*time.Millisecond), 0; i < messages; i++ {
					<-tick
					c.send("m")
				}
				_, _ = io.Copy(io.Discard, c.Body)
				c.hangUp()
			}, append(cert.settings(), "CLIENT_TIMEOUT=1s")...)
			body, writer := io.Pipe()
			defer writer.Close()
			go func() { _, _ = io.WriteString(writer, "q") }()
			open(t, cert.client(http2), "POST", "https://"+l.secureAddr(), body).read(strings.Repeat("m", messages))
			receive(t, gone)
		})
	}
}

func TestUpgradeWithABodyTunnels(t *testing.T) {
	const head = "POST / HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: tcp\n"
	for name, tc := range map[string]struct{ framing, body string }{
		"a length": {"Content-Length: 2\n", "{}"},
		"chunks":   {"Transfer-Encoding: chunked\n", "2\n{}\n0\n\n"},
		"Expect":   {"Content-Length: 2\nExpect: 100-continue\n", "{}"},
	} {
		t.Run(name, func(t *testing.T) {
			switched := make(gate)
			t.Parallel()
			l := start(t, newRawOrigin(t, func(w wire, _ int) { // it switches before it has the body
				w.head()
				w.say("HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: tcp\n\n")
				switched.open()
				_, _ = io.Copy(w.Conn, w.Reader)
			}))
			w := l.send(head + tc.framing + "\n")
			receive(t, switched)
			if name == "Expect" {
				contains(t, "interim", w.head(), " 100 ")
			}
			w.say(tc.body + "tunnelled")
			contains(t, "head", w.head(), " 101 ", "Upgrade: tcp\n")
			must(t, w.Conn.(*net.TCPConn).CloseWrite())
			echoed, err := io.ReadAll(w)
			must(t, err)
			equal(t, "echoed", strings.ReplaceAll(string(echoed), "\r", ""), tc.body+"tunnelled")
		})
	}
}

const wholePost = "POST / HTTP/1.1\nHost: a\nContent-Length: 2\n\n{}"

func TestHalfClosedClientGetsAllOfASlowResponse(t *testing.T) {
	for _, scheme := range []string{"http", "https"} {
		for _, headerDelay := range []time.Duration{0, 2 * outlive} {
			t.Run(fmt.Sprint(scheme, "/", headerDelay), func(t *testing.T) {
				cert, closed := newCertificate(t), make(gate)
				l, _ := setup(t, func(c *call) {
					c.hold(closed)
					time.Sleep(headerDelay) // real time: Larder must have seen the client's end
					c.send("first")
					time.Sleep(2 * outlive)
					c.send(" second")
				}, cert.settings()...)
				w := dial(t, l.addr)
				if scheme == "https" {
					config := cert.tlsConfig()
					config.ServerName = "127.0.0.1"
					w.Conn = tls.Client(dial(t, l.secureAddr()).Conn, config)
					w.Reset(w.Conn)
				}
				w.say(wholePost)
				must(t, w.Conn.(interface{ CloseWrite() error }).CloseWrite())
				closed.open()
				w.answer(t).is(200, "PASS", "first second")
			})
		}
	}
}

func TestClientThatLeftEndsASilentResponseToAPost(t *testing.T) {
	for _, when := range []string{"before the header", "after it"} {
		t.Run(when, func(t *testing.T) {
			header, gone := make(gate), make(gate)
			l, o := setup(t, func(c *call) {
				defer gone.open()
				_, _ = io.Copy(io.Discard, c.Body)
				c.hold(header)
				c.send("")
				c.hold(nil)
			})
			w := l.send(wholePost)
			o.awaitRequests(1)
			if when == "after it" {
				header.open()
				contains(t, "head", w.head(), " 200 ")
				must(t, w.Close())
			} else {
				must(t, w.Close())
				header.open()
			}
			receive(t, gone)
		})
	}
}
