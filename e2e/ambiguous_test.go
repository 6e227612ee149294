package e2e

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// recording is an origin that keeps every byte that it is sent.
type recording struct {
	addr     string
	bytes    output
	complete output // a line for each request that arrived whole: method, target, host and body
}

func newRecording(t *testing.T) *recording {
	r := &recording{}
	r.addr = newRawOrigin(t, func(w wire, _ int) {
		for in := bufio.NewReader(io.TeeReader(w, &r.bytes)); ; {
			req, err := http.ReadRequest(in)
			if err != nil {
				return
			}
			body, err := io.ReadAll(req.Body)
			if err != nil {
				return
			}
			_, _ = io.WriteString(&r.complete, strings.TrimSpace(req.Method+" "+req.RequestURI+" "+req.Host+" "+string(body))+"\n")
			w.say("HTTP/1.1 200 OK\nCache-Control: no-store\nContent-Length: 2\n\nok")
		}
	})
	return r
}

// ambiguity is a message, and the one reading of it that the upstream may get.
type ambiguity struct {
	name, sent string
	status     int    // zero for a reset HTTP/2 stream
	upstream   string // as in recording.complete; empty for nothing
	has, lacks string // in the bytes that the upstream got
}

// expectReadings sends each message through a Larder that has a rule for /admin/.
func expectReadings(t *testing.T, cases []ambiguity, send func(t *testing.T, l *larder, message string) int, settings ...string) {
	t.Parallel()
	r := newRecording(t)
	l := start(t, r.addr, append(settings, rules(t, "- match: {path: /admin/*}\n  bypass: true\n"))...)
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			bytesBefore, completeBefore := len(r.bytes.String()), len(r.complete.String())
			equal(t, "status", send(t, l, tc.sent), tc.status)
			l.get("/next", "Host: a").is(200, "PASS", "ok") // on the same upstream connection, if that was kept
			equal(t, "requests at the upstream", strings.TrimSpace(r.complete.String()[completeBefore:]), strings.TrimSpace(tc.upstream+"\nGET /next a"))
			received := r.bytes.String()[bytesBefore:]
			contains(t, "bytes at the upstream", received, tc.has)
			if tc.lacks != "" {
				lacks(t, "bytes at the upstream", received, tc.lacks)
			}
		})
	}
}

func TestAmbiguousHTTP1Requests(t *testing.T) {
	// In these, | is CRLF.
	const (
		get     = "GET / HTTP/1.1|Host: a|"
		post    = "POST / HTTP/1.1|Host: a|"
		chunked = post + "Transfer-Encoding: chunked||"
		hidden  = "GET /hidden HTTP/1.1|Host: a||"
	)
	target := func(target string) string { return "GET " + target + " HTTP/1.1|Host: a||" }
	expectReadings(t, []ambiguity{
		{name: "length then chunked", sent: post + "Content-Length: 5|Transfer-Encoding: chunked||0||" + hidden, status: 400},
		{name: "chunked then length", sent: post + "Transfer-Encoding: chunked|Content-Length: 5||0||" + hidden, status: 400},
		{name: "length and identity", sent: post + "Transfer-Encoding: identity|Content-Length: 0||" + hidden, status: 400},
		{name: "two lengths", sent: post + "Content-Length: 0|Content-Length: 33||" + hidden, status: 400},
		{name: "a list of lengths", sent: post + "Content-Length: 0, 33||" + hidden, status: 400},
		{name: "a signed length", sent: post + "Content-Length: +0||" + hidden, status: 400},
		{name: "a negative length", sent: post + "Content-Length: -1||" + hidden, status: 400},
		{name: "a hexadecimal length", sent: post + "Content-Length: 0x0||" + hidden, status: 400},
		{name: "an empty length", sent: post + "Content-Length:||" + hidden, status: 400},
		{name: "a length that overflows", sent: post + "Content-Length: 18446744073709551616||" + hidden, status: 400},
		{name: "a length with zeros", sent: post + "Content-Length: 002||hi", status: 200, upstream: "POST / a hi", has: "Content-Length: 2\r\n"},
		{name: "space before a colon", sent: post + "Transfer-Encoding : chunked||0||" + hidden, status: 400},
		{name: "tab before a colon", sent: post + "Content-Length\t: 33||" + hidden, status: 400},
		{name: "chunked twice", sent: post + "Transfer-Encoding: chunked|Transfer-Encoding: chunked||0||" + hidden, status: 400},
		{name: "another coding", sent: post + "Transfer-Encoding: gzip, chunked||0||" + hidden, status: 400},
		{name: "identity", sent: post + "Transfer-Encoding: identity||" + hidden, status: 501},
		{name: "chunked in HTTP/1.0", sent: "POST / HTTP/1.0|Host: a|Connection: keep-alive|Transfer-Encoding: chunked||0||" + hidden, status: 400},
		{name: "chunked in capitals", sent: post + "Transfer-Encoding: CHUNKED||2|hi|0||", status: 200, upstream: "POST / a hi", lacks: "CHUNKED"},

		{name: "a chunk size that is no number", sent: chunked + "zz|hi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "a chunk size with 0x", sent: chunked + "0x2|hi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "a negative chunk size", sent: chunked + "-2|hi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "a chunk size that overflows", sent: chunked + "10000000000000002|hi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "a chunk that is too long", sent: chunked + "2|high|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "LF after a chunk size", sent: chunked + "2\nhi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "LF in a chunk extension", sent: chunked + "2;x\nhi|0||" + hidden, status: 400, lacks: "hidden"},
		{name: "a chunk extension", sent: chunked + "2;ext=1|hi|0||", status: 200, upstream: "POST / a hi", lacks: "ext=1"},
		{name: "a length in a trailer", sent: chunked + "2|hi|0|Content-Length: 33||", status: 200, upstream: "POST / a hi", lacks: "Content-Length"},
		{name: "a request in a trailer", sent: chunked + "2|hi|0|" + hidden, status: 400, lacks: "hidden"},

		{name: "two hosts", sent: get + "Host: b||", status: 400},
		{name: "no host", sent: "GET / HTTP/1.1||", status: 400},
		{name: "a host with a path", sent: "GET / HTTP/1.1|Host: a/admin||", status: 400},
		{name: "a host with a user", sent: "GET / HTTP/1.1|Host: b@a||", status: 400},
		{name: "a host with a space", sent: "GET / HTTP/1.1|Host: a b||", status: 400},
		{name: "CR in a value", sent: get + "X-A: 1\rX-B: 2||", status: 400},
		{name: "NUL in a value", sent: get + "X-A: 1\x002||", status: 400},
		{name: "LF in a value", sent: get + "X-A: 1\nX-B: 2||", status: 200, upstream: "GET / a", has: "X-A: 1\r\nX-B: 2\r\n"},
		{name: "a folded value", sent: get + "X-A: 1| Content-Length: 33||", status: 200, upstream: "GET / a", has: "X-A: 1 Content-Length: 33\r\n"},
		{name: "an empty name", sent: get + ": 1||", status: 400},
		{name: "CR in the target", sent: target("/a\rb"), status: 400},
		{name: "tab in the target", sent: target("/a\tb"), status: 400},
		{name: "space in the target", sent: target("/a b"), status: 400},
		{name: "a fragment", sent: target("/a#/../admin/"), status: 400},
		{name: "escaped CRLF", sent: target("/a%0d%0aX-B:2"), status: 200, upstream: "GET /a%0d%0aX-B:2 a"},

		{name: "GET with a body", sent: get + "Content-Length: 20||GET /hidden HTTP/1.1", status: 200, upstream: "GET / a GET /hidden HTTP/1.1"},
		{name: "GET with chunks", sent: get + "Transfer-Encoding: chunked||2|hi|0||", status: 200, upstream: "GET / a hi"},
		{name: "Connection names the length", sent: post + "Connection: Content-Length|Content-Length: 2||hi", status: 200, upstream: "POST / a hi"},
		{name: "Connection names Host", sent: get + "Connection: Host||", status: 200, upstream: "GET / a"},
		{
			name: "Connection names a forwarding field", sent: get + "Connection: X-Forwarded-For|X-Forwarded-For: 192.0.2.1||",
			status: 200, upstream: "GET / a", has: "X-Forwarded-For: 192.0.2.1, 127.0.0.1\r\n",
		},
		{name: "an upgrade to HTTP/2", sent: get + "Connection: Upgrade|Upgrade: h2c||", status: 200, upstream: "GET / a", lacks: "h2c"},

		{name: "dot segments into a rule", sent: target("/public/../admin/x"), status: 400},
		{name: "dot segments out of a rule", sent: target("/admin/../public"), status: 400},
		{name: "escaped dots", sent: target("/public/%2e%2E/admin/x"), status: 400},
		{name: "an escaped letter", sent: target("/%61dmin/x"), status: 400},
		{name: "an escaped slash", sent: target("/admin%2fx"), status: 400},
		{name: "a backslash", sent: target(`/public\..\admin/x`), status: 400},
		{name: "two slashes", sent: target("//admin/x"), status: 400},
		{name: "a path parameter", sent: target("/public/..;/admin/x"), status: 400},
		{name: "dot segments within a rule", sent: target("/admin/a/../%62"), status: 200, upstream: "GET /admin/a/../%62 a"},
	}, func(t *testing.T, l *larder, message string) int {
		w := dial(t, l.addr)
		_, err := io.WriteString(w.Conn, strings.ReplaceAll(message, "|", "\r\n"))
		must(t, err)
		a := w.answer(t)
		lacks(t, "answer", a.body, "127.0.0.1")
		if a.StatusCode != 200 && strings.Contains(message, hidden) {
			equal(t, "after the refusal", w.head(), "")
		}
		return a.StatusCode
	})
}

// sendFrames sends "name=value|name=value||body" as an HTTP/2 request, unchecked.
// It returns the status, or zero if the stream or the connection is ended first.
func sendFrames(t *testing.T, addr string, secure *tls.Config, message string) int {
	secure.NextProtos = []string{"h2"}
	c, err := tls.Dial("tcp", addr, secure)
	must(t, err)
	defer c.Close()
	must(t, c.SetDeadline(time.Now().Add(patience)))
	head, body, _ := strings.Cut(message, "||")
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for field := range strings.SplitSeq(":scheme=https|"+head, "|") {
		name, value, _ := strings.Cut(field, "=")
		must(t, encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	out := bytes.NewBufferString(http2.ClientPreface)
	framer := http2.NewFramer(out, c)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	must(t, framer.WriteSettings())
	must(t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: body == ""}))
	if body != "" {
		must(t, framer.WriteData(1, true, []byte(body)))
	}
	_, err = out.WriteTo(c)
	must(t, err)
	for {
		frame, err := framer.ReadFrame()
		must(t, err)
		switch f := frame.(type) {
		case *http2.RSTStreamFrame, *http2.GoAwayFrame:
			return 0
		case *http2.MetaHeadersFrame:
			status, _ := strconv.Atoi(f.PseudoValue("status"))
			return status
		}
	}
}

func TestAmbiguousHTTP2Requests(t *testing.T) {
	const (
		get    = ":method=GET|:authority=a|:path=/"
		post   = ":method=POST|:authority=a|:path=/"
		hidden = "GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"
	)
	cert := newCertificate(t)
	expectReadings(t, []ambiguity{
		{name: "no length", sent: post + "||hi", status: 200, upstream: "POST / a hi", has: "Transfer-Encoding: chunked\r\n"},
		{name: "GET with a body", sent: get + "||hi", status: 200, upstream: "GET / a hi"},
		{name: "more than the length", sent: post + "|content-length=2||hi" + hidden, lacks: "hidden"},
		{name: "less than the length", sent: post + "|content-length=50||hi", status: 400},
		{name: "a length and no body", sent: post + "|content-length=50", status: 200, upstream: "POST / a", lacks: "Content-Length: 50"},
		{name: "two lengths", sent: post + "|content-length=2|content-length=50||hi", status: 200, upstream: "POST / a hi", lacks: "Content-Length: 50"},
		{name: "chunked", sent: post + "|transfer-encoding=chunked||0\r\n\r\n" + hidden, status: 400},
		{name: "Connection", sent: get + "|connection=cookie|cookie=a", status: 400},
		{name: "CRLF in a value", sent: get + "|x-a=1\r\n\r\n" + hidden},
		{name: "CRLF in a name", sent: get + "|x-a: 1\r\nx-b=2"},
		{name: "CRLF in the path", sent: get + " HTTP/1.1\r\nHost: a\r\n\r\nGET /hidden"},
		{name: "space in the path", sent: get + " HTTP/1.1", status: 400},
		{name: "tab in the path", sent: get + "admin\t", status: 400},
		{name: "space in the method", sent: ":method=GET /hidden|:authority=a|:path=/", status: 400},
		{name: "a path in the authority", sent: ":method=GET|:authority=a/admin|:path=/", status: 400},
		{name: "two paths", sent: get + "|:path=/admin/"},
		{name: "authority and host", sent: get + "|host=other", status: 200, upstream: "GET / a", lacks: "other"},
		{name: "dot segments into a rule", sent: get + "public/../admin/x", status: 400},
	}, func(t *testing.T, l *larder, message string) int {
		return sendFrames(t, l.secureAddr(), cert.tlsConfig(), message)
	}, cert.settings()...)
}

func TestAbsoluteTargetIsNeverAPlaceToConnectTo(t *testing.T) {
	cert, elsewhere := newCertificate(t), newRecording(t)
	l, _ := setup(t, func(c *call) { c.reply(200, c.Host+" "+c.RequestURI, fresh) }, cert.settings()...)
	other := elsewhere.addr
	l.send("GET http://"+other+"/x HTTP/1.1\nHost: a\n\n").answer(t).is(200, "MISS", other+" /x")
	l.get("/x", "Host: a").is(200, "MISS", "a /x") // it was stored under the host that the upstream saw
	l.get("/y", "Host: "+other).is(200, "MISS", other+" /y")
	l.get("//"+other+"/z", "Host: a").is(200, "MISS", "a //"+other+"/z")
	l.send("GET http://a@"+other+"/ HTTP/1.1\nHost: a\n\n").answer(t).refused(400, "Host is not valid")
	l.send("GET ftp://"+other+"/ HTTP/1.1\nHost: a\n\n").answer(t).refused(400, "neither a path nor an http URL")
	l.send("CONNECT "+other+" HTTP/1.1\nHost: "+other+"\n\n").answer(t).refused(405, "reverse proxy")
	equal(t, "status over HTTP/2", sendFrames(t, l.secureAddr(), cert.tlsConfig(), ":method=GET|:authority="+other+"|:path=/"), 200)
	equal(t, "bytes at the other host", elsewhere.bytes.String(), "")
}

func TestFieldThatConnectionNamesIsLeftOutOfTheKeyToo(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.reply(200, "for "+c.Header.Get("X-Tenant")+c.Header.Get("Accept-Language"), fresh, "Vary: Accept-Language")
	}, rules(t, "- key: {headers: X-Tenant}\n"))
	for _, name := range []string{"X-Tenant", "Accept-Language"} {
		l.get("/"+name, name+": de", "Connection: "+name).is(200, "MISS", "for ")
		l.get("/"+name, name+": de").is(200, "MISS", "for de")
		l.get("/"+name).is(200, "HIT", "for ")
	}
}

func TestBodyOfAGetShapesNothingThatIsStored(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		body, _ := io.ReadAll(c.Body)
		c.reply(200, "page"+string(body), fresh)
	})
	l.do("GET", "/", " for one").is(200, "PASS", "page for one")
	l.get("/").is(200, "MISS", "page")
	l.do("GET", "/", " for one").is(200, "PASS", "page for one")
}

func TestErrorThatOneClientProvokesEndsWithTheNegativeTTL(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		switch status, _ := strconv.Atoi(c.Header.Get("X-Odd")); {
		case status >= 500:
			c.reply(status, "error")
		case status > 0:
			c.reply(status, "error", "Cache-Control: max-age=3600")
		case c.Header.Get("X-Odd") != "":
			c.hangUp()
		default:
			c.reply(200, "page", fresh)
		}
	}, "DEFAULT_TTL=1h")
	for _, odd := range []string{"400", "406", "413", "431", "500", "501", "503", "reset"} {
		equal(t, "the odd request fails", l.get("/"+odd, "X-Odd: "+odd).StatusCode >= 400, true)
		l.advance(5 * time.Second)
		equal(t, "body after "+odd, l.get("/"+odd).body, "page")
	}
}

func TestErrorsNameNoAddress(t *testing.T) {
	t.Parallel()
	for _, upstream := range []string{
		freeAddr(t), "unix:" + t.TempDir() + "/app.sock", "https://" + newOrigin(t, cacheable).Listener.Addr().String(),
		newRawOrigin(t, func(w wire, _ int) { w.head(); w.say("HTTP/1.1 200 OK\nContent-Length: secret\n\n") }),
	} {
		w := start(t, upstream).send("GET / HTTP/1.1\nHost: a\nConnection: close\n\n")
		response, err := io.ReadAll(w)
		must(t, err)
		contains(t, "response", string(response), "HTTP/1.1 502 ", "no valid answer")
		lacks(t, "response", string(response), "127.0.0.1", "app.sock", "dial", "tls", "secret")
	}
}
