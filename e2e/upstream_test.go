package e2e

import (
	"bufio"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
)

func TestUpstreamOverTLS(t *testing.T) {
	for _, proto := range []string{"HTTP/1.1", "HTTP/2.0"} {
		t.Run(proto, func(t *testing.T) {
			t.Parallel()
			o := newUnstartedOrigin(t, func(c *call) {
				if c.Header.Get("Upgrade") != "" {
					echoTunnel(c)
					return
				}
				body, _ := io.ReadAll(c.Body)
				c.head(103, "Link: </a>")
				c.head(200, fresh, "Trailer: X-Sum", "Pragma: no-cache")
				c.send(fmt.Sprint(c.Proto, " ", c.TLS.ServerName, " ", c.Host, " ", c.RequestURI, " ", string(body)))
				c.w.Header().Set("X-Sum", "1")
			})
			o.EnableHTTP2 = true
			if proto == "HTTP/1.1" {
				o.TLS = &tls.Config{NextProtos: []string{"http/1.1"}}
			} else {
				o.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
			}
			o.expectFailedHandshakes(refusedCertificate)
			o.StartTLS()
			ca := tempFile(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: o.Certificate().Raw})))
			l := start(t, o.URL, "UPSTREAM_CA_FILE="+ca, "UPSTREAM_SERVER_NAME=example.com")

			for _, target := range []string{"/a%2Fb/../c?%7e=1", "//double"} {
				w := l.send("GET " + target + " HTTP/1.1\nHost: site\n\n")
				contains(t, "interim", w.head(), " 103 ", "Link: </a>")
				a := w.answer(t).is(200, "MISS", proto+" example.com site "+target+" ").has(fresh)
				equal(t, "trailer", a.Trailer.Get("X-Sum"), "1")
				lacks(t, "header at the origin", fmt.Sprint(o.lastRequest().Header), "User-Agent", "Accept-Encoding")
			}
			l.do("POST", "/", "sent", "Host: site").is(200, "PASS", proto+" example.com site / sent")
			contains(t, "head", l.send(upgradeRequest).head(), " 101 ")

			start(t, o.URL).get("/").was(502, "MISS") // not without the CA
			start(t, o.URL, "UPSTREAM_CA_FILE="+ca, "UPSTREAM_SERVER_NAME=wrong.test").get("/").was(502, "MISS")
		})
	}
}

func TestUpstreamOnAUnixSocket(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "sock") // short enough for a socket's path
	must(t, err)
	defer os.RemoveAll(dir)
	newOriginAt(t, "unix", filepath.Join(dir, "app"), cacheable)
	l := start(t, "unix:"+filepath.Join(dir, "app"))
	l.get("/").is(200, "MISS", "v1")
	l.do("POST", "/", "x").is(200, "PASS", "v2")
}

func TestIPv6(t *testing.T) {
	t.Parallel()
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6 loopback")
	}
	must(t, probe.Close())
	o := newOriginAt(t, "tcp", "[::1]:0", cacheable)
	l := start(t, o.URL, "LISTEN=[::1]:0", "ADMIN_LISTEN=[::1]:0")
	l.get("/", "Forwarded: for=_front").is(200, "MISS", "v1")
	equal(t, "X-Forwarded-For", o.lastRequest().Header.Get("X-Forwarded-For"), "unknown, ::1")
	equal(t, "Forwarded", o.lastRequest().Header.Get("Forwarded"), `for=_front, for="[::1]"`)
	equal(t, "purged", l.purge("url=http://[::1]/"), 1)
}

const rawOK = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok"

func TestSpoiltIdleConnectionCostsNoRequest(t *testing.T) {
	for name, unasked := range map[string]string{
		"closed":         "",
		"a 408":          "HTTP/1.1 408 Request Timeout\nContent-Length: 0\n\n",
		"another answer": "HTTP/1.1 200 OK\n" + fresh + "\nContent-Length: 6\n\npoison",
	} {
		for _, method := range []string{"GET", "POST"} {
			t.Run(name+"/"+method, func(t *testing.T) {
				t.Parallel()
				idle, spoilt := make(gate), make(gate)
				l := start(t, newRawOrigin(t, func(w wire, nth int) {
					w.head()
					w.say(rawOK)
					if nth == 1 {
						<-idle
						w.say(unasked)
						if unasked == "" {
							_ = w.Close()
						}
						spoilt.open()
					}
					w.head()
				}))
				l.get("/first")
				idle.open()
				receive(t, spoilt)
				l.do(method, "/second", "").is(200, "PASS", "ok")
			})
		}
	}
}

func TestOnlyIdempotentRequestsAreRetriedAndOnlyOnce(t *testing.T) {
	for name, tc := range map[string]struct {
		method, body, answer string
		failures             int64
		status               int
		arrivals             int64
	}{
		"GET":             {"GET", "", "", 1, 200, 2},
		"GET meets a 408": {"GET", "", "HTTP/1.1 408 Request Timeout\nContent-Length: 0\n\n", 1, 200, 2},
		"GET fails again": {"GET", "", "", 9, 502, 2},
		"half an answer":  {"GET", "", "HTTP/1.1 200 OK\nX-", 1, 502, 1},
		"DELETE":          {"DELETE", "", "", 1, 200, 2},
		"POST":            {"POST", "", "", 1, 502, 1},
		"PUT with a body": {"PUT", "x", "", 1, 502, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var warming, arrivals atomic.Int64
			warm := make(gate)
			l := start(t, newRawOrigin(t, func(w wire, _ int) {
				for head := w.head(); head != ""; head = w.head() {
					if strings.Contains(head, "/warm") {
						if warming.Add(1) == 4 {
							warm.open()
						}
						<-warm
					} else if arrivals.Add(1) <= tc.failures {
						w.say(tc.answer)
						return
					}
					w.say(rawOK)
				}
			}))
			crowd(4, func(i int) *answer { return l.get(fmt.Sprint("/warm", i)) })() // leaves four idle connections
			equal(t, "status", l.do(tc.method, "/", tc.body).StatusCode, tc.status)
			equal(t, "arrivals", arrivals.Load(), tc.arrivals)
		})
	}
}

func TestOddResponses(t *testing.T) {
	for name, tc := range map[string]struct {
		response string
		status   int
		body     string
	}{
		"until the close":       {"HTTP/1.0 200 OK\n\nall of it", 200, "all of it"},
		"no phrase":             {"HTTP/1.1 200\nContent-Length: 2\n\nok", 200, "ok"},
		"folded line":           {"HTTP/1.1 200 OK\nX-A: 1\n 2\nContent-Length: 2\n\nok", 200, "ok"},
		"length twice":          {"HTTP/1.1 200 OK\nContent-Length: 2\nContent-Length: 2\n\nok", 200, "ok"},
		"more than its length":  {"HTTP/1.1 200 OK\nContent-Length: 2\n\nokHTTP/1.1 500 No\n\n", 200, "ok"},
		"chunks beat a length":  {"HTTP/1.1 200 OK\nContent-Length: 1\nTransfer-Encoding: chunked\n\n2\nok\n0\n\n", 200, "ok"},
		"conflicting lengths":   {"HTTP/1.1 200 OK\nContent-Length: 2\nContent-Length: 3\n\nok", 502, ""},
		"negative length":       {"HTTP/1.1 200 OK\nContent-Length: -2\n\nok", 502, ""},
		"a coding not offered":  {"HTTP/1.1 200 OK\nTransfer-Encoding: gzip, chunked\n\n0\n\n", 502, ""},
		"bare CR in a value":    {"HTTP/1.1 200 OK\nX-A: 1\rSet-Cookie: a\nContent-Length: 0\n\n", 502, ""},
		"not HTTP":              {"SSH-2.0-x\n\n", 502, ""},
		"an upgrade not wanted": {"HTTP/1.1 101 Switching\nUpgrade: x\nConnection: upgrade\n\n", 502, ""},
		"endless header":        {"HTTP/1.1 200 OK\nX-A: " + strings.Repeat("a", 1<<20), 502, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := start(t, newRawOrigin(t, func(w wire, _ int) {
				w.head()
				w.say(tc.response)
			}))
			for _, path := range []string{"/a", "/b"} {
				a := l.get(path)
				must(t, a.err)
				equal(t, "status", a.StatusCode, tc.status)
				if tc.status == 200 {
					equal(t, "body", a.body, tc.body)
				}
			}
		})
	}
}

func TestSurplusInsideTLSIsNeverTheNextAnswer(t *testing.T) {
	t.Parallel()
	cert, body := newCertificate(t), strings.Repeat("x", 12<<10)
	pair, err := tls.LoadX509KeyPair(cert.certFile, cert.keyFile)
	must(t, err)
	addr := newRawOrigin(t, func(plain wire, _ int) {
		c := tls.Server(plain.Conn, &tls.Config{Certificates: []tls.Certificate{pair}, DynamicRecordSizingDisabled: true})
		for w := (wire{c, bufio.NewReader(c)}); w.head() != ""; {
			w.say(fmt.Sprintf("HTTP/1.1 200 OK\nContent-Length: %d\n\n%s%s", len(body), body, rawOK))
		}
	})
	l := start(t, "https://"+addr, "UPSTREAM_CA_FILE="+cert.certFile)
	l.get("/a").is(200, "PASS", body)
	l.get("/b").is(200, "PASS", body)
}
