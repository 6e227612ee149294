package e2e

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// quicClient trusts the certificate, and speaks HTTP/3 alone.
func (c certificate) quicClient(t *testing.T) *http.Client {
	transport := &http3.Transport{
		TLSClientConfig: c.tlsConfig(), DisableCompression: true,
		QUICConfig: &quic.Config{InitialStreamReceiveWindow: 64 << 10, MaxStreamReceiveWindow: 64 << 10}, // so that a slow reader is felt
	}
	t.Cleanup(func() { _ = transport.Close() })
	client := newClient(new(http.Transport))
	client.Transport = transport
	return client
}

// quicDoor is a Larder with HTTP/3, and one client of it.
type quicDoor struct {
	*larder
	origin *origin
	cert   certificate
	client *http.Client
	site   string
}

func setupHTTP3(t *testing.T, script func(*call), settings ...string) quicDoor {
	t.Helper()
	cert := newCertificate(t)
	l, o := setup(t, script, append(append(cert.settings(), "HTTP3=true", "TLS_LISTEN="+freeAddr(t)), settings...)...)
	return quicDoor{l, o, cert, cert.quicClient(t), "https://" + l.secureAddr()}
}

func (d quicDoor) ask(method, path string, body io.Reader, fields ...string) *answer {
	return open(d.t, d.client, method, d.site+path, body, fields...)
}

func TestHTTP3SharesTheCacheAndIsAnnounced(t *testing.T) {
	content := noise(300_000)
	d := setupHTTP3(t, func(c *call) {
		c.w.Header()["Content-Type"] = nil
		c.reply(200, content, fresh, `ETag: "1"`)
	})
	miss := d.ask("GET", "/a%2Fb?q=%7e", nil, "Cookie: _ga=1", "Cookie: _gid=2").finish().is(200, "MISS", content).has("Content-Type:")
	sent := d.origin.lastRequest()
	equal(t, "protocol", miss.Proto, "HTTP/3.0")
	equal(t, "request", fmt.Sprint(sent.RequestURI, sent.Header["Cookie"], sent.ContentLength, sent.Header["X-Forwarded-For"], sent.Header["X-Forwarded-Proto"]),
		"/a%2Fb?q=%7e[_ga=1; _gid=2] 0 [127.0.0.1] [https]")
	contains(t, "Via", sent.Header.Get("Via"), "3 larder")

	d.ask("GET", "/a%2Fb?q=%7e", nil).finish().is(200, "HIT", content).has("Content-Length: 300000")
	d.ask("HEAD", "/a%2Fb?q=%7e", nil).finish().is(200, "HIT", "").has("Content-Length: 300000")
	d.ask("GET", "/a%2Fb?q=%7e", nil, `If-None-Match: "1"`).finish().is(304, "HIT", "")
	d.ask("GET", "/a%2Fb?q=%7e", nil, "Range: bytes=5-9").finish().is(206, "HIT", content[5:10])
	for _, http2 := range []bool{false, true} {
		open(t, d.cert.client(http2), "GET", d.site+"/a%2Fb?q=%7e", nil).finish().was(200, "HIT").has(`Alt-Svc: h3=":` + portOf(d.secureAddr()) + `"; ma=86400`)
		open(t, d.cert.client(http2), "GET", d.site, nil, "Host: mapped").finish().has(`Alt-Svc: h3=":443"; ma=86400`)
	}
	d.get("/").has("Alt-Svc:")
}

func TestHTTP3Streams(t *testing.T) {
	site := newStreamingSite()
	d := setupHTTP3(t, site.serve)
	site.check(t, "HTTP/3.0", func(path, field string) *answer { return d.ask("GET", path, nil, field) })
}

func TestHTTP3Uploads(t *testing.T) {
	d := setupHTTP3(t, func(c *call) {
		if c.URL.Path == "/hints" {
			c.head(103, "Link: </a.css>; rel=preload")
			clear(c.w.Header())
		}
		c.reply(200, fmt.Sprint(c.ContentLength, " ", digest(c.Body)))
	})
	content := noise(3 << 20)
	sum := digest(strings.NewReader(content))
	d.ask("PUT", "/", strings.NewReader(content), "Expect: 100-continue").finish().is(200, "PASS", fmt.Sprint(len(content), " ", sum))
	d.ask("POST", "/", io.MultiReader(strings.NewReader(content))).finish().is(200, "PASS", "-1 "+sum)
	d.ask("DELETE", "/", nil).finish().is(200, "PASS", "0 "+digest(strings.NewReader("")))

	late, sender := io.Pipe()
	before := d.origin.requests()
	answered := later(func() *answer { return d.ask("POST", "/", late).finish() })
	d.origin.awaitRequests(before + 1) // the header goes on before there is any content
	_, _ = io.WriteString(sender, content)
	must(t, sender.Close())
	receive(t, answered).is(200, "PASS", "-1 "+sum)

	var hints string
	req, err := http.NewRequestWithContext(httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(status int, h textproto.MIMEHeader) error { hints += fmt.Sprint(status, h["Link"]); return nil },
	}), "POST", d.site+"/hints", nil)
	must(t, err)
	res, err := d.client.Do(req)
	must(t, err)
	equal(t, "interim response, and its field in the final one", hints+res.Header.Get("Link"), "103 [</a.css>; rel=preload]")
}

func TestHTTP3HasTheSameLimits(t *testing.T) {
	cut := make(gate)
	d := setupHTTP3(t, func(c *call) {
		if c.URL.Path != "/endless" {
			c.reply(200, digest(c.Body))
			return
		}
		defer cut.open()
		c.head(200, "Cache-Control: no-store")
		for c.Context().Err() == nil {
			c.send(noise(64 << 10))
		}
	}, "MAX_CONNECTIONS=1", "CLIENT_TIMEOUT=1s")
	d.ask("GET", "/", nil, "X-Large: "+strings.Repeat("x", 60<<10)).finish().was(200, "PASS")
	d.ask("GET", "/"+strings.Repeat("x", 33<<10), nil).finish().was(414, "PASS")
	if a := d.ask("GET", "/", nil, "X-Large: "+strings.Repeat("x", 70<<10)).finish(); a.err == nil && a.StatusCode != 431 {
		t.Errorf("a header of 70 KiB got %d", a.StatusCode)
	}
	equal(t, "connections", d.stats().Connections, 1)
	d.get("/").was(503, "PASS")
	if a := open(t, d.cert.quicClient(t), "GET", d.site, nil).finish(); a.err == nil {
		t.Errorf("a second connection got %d", a.StatusCode)
	}

	stalled, sender := io.Pipe()
	defer sender.Close()
	d.ask("POST", "/", io.MultiReader(strings.NewReader("start"), stalled)).finish().was(408, "PASS")
	unread := d.ask("GET", "/endless", nil)
	receive(t, cut)
	equal(t, "the response that nobody read has broken off", unread.finish().err != nil, true)
}

func TestHTTP3ConnectionsThatDoNothingAreClosed(t *testing.T) {
	d := setupHTTP3(t, cacheable, "HEADER_TIMEOUT=4s", "IDLE_TIMEOUT=1s")
	secure := d.cert.tlsConfig()
	secure.NextProtos = []string{"h3"}
	silent, err := quic.DialAddr(t.Context(), d.secureAddr(), secure, nil)
	must(t, err)
	d.ask("GET", "/", nil).finish().was(200, "MISS")
	receive(t, silent.Context().Done())
	eventually(t, "no connection", func() bool { return d.stats().Connections == 0 })
}

func TestHTTP3StreamThatWaitsWhileOthersGoOnIsKept(t *testing.T) {
	content := noise(1 << 20)
	d := setupHTTP3(t, func(c *call) { c.reply(200, content, fresh) }, "CLIENT_TIMEOUT=2s")
	d.ask("GET", "/", nil).finish().was(200, "MISS")
	waiting := d.ask("GET", "/", nil)
	for end := time.Now().Add(3 * time.Second); time.Now().Before(end); { // the timeout is on the real clock
		d.ask("HEAD", "/", nil).finish().was(200, "HIT")
	}
	waiting.finish().is(200, "HIT", content)
}

func TestHTTP3IsRefusedToAPeerThatMustSendAProxyHeader(t *testing.T) {
	d := setupHTTP3(t, cacheable, "PROXY_PROTOCOL=127.0.0.1")
	contains(t, "error", fmt.Sprint(d.ask("GET", "/", nil).finish().err), "CONNECTION_REFUSED")
}

func TestHTTP3TakesNoEarlyData(t *testing.T) {
	d := setupHTTP3(t, cacheable)
	secure := d.cert.tlsConfig()
	secure.NextProtos, secure.ClientSessionCache = []string{"h3"}, tls.NewLRUClientSessionCache(1)
	var state quic.ConnectionState
	eventually(t, "a resumed session", func() bool {
		conn, err := quic.DialAddrEarly(t.Context(), d.secureAddr(), secure, nil)
		must(t, err)
		defer conn.CloseWithError(0, "")
		open(t, &http.Client{Transport: new(http3.Transport).NewClientConn(conn)}, "GET", d.site, nil).finish()
		state = conn.ConnectionState()
		return state.TLS.DidResume
	})
	equal(t, "0-RTT", state.Used0RTT, false)
}

func TestHTTP3Drains(t *testing.T) {
	g, content := make(gate), noise(1<<20)
	d := setupHTTP3(t, func(c *call) {
		c.head(200)
		if c.URL.Path == "/held" {
			c.send("first")
			c.hold(g)
		}
		c.send(content)
	})
	open(t, d.cert.quicClient(t), "GET", d.site, nil).finish().is(200, "PASS", content) // and stays idle
	held := d.ask("GET", "/held", nil).read("first")
	d.admin("POST", "/drain", "").was(200, "")
	eventually(t, "the idle connection to go", func() bool { return d.stats().Connections == 1 })
	open(t, d.cert.quicClient(t), "GET", d.site, nil).finish().is(200, "PASS", content)
	d.signal(syscall.SIGTERM)
	d.awaitOutput("stopping")
	g.open()
	held.finish().is(200, "PASS", content)
	equal(t, "exit code", d.wait(), 0)
	lacks(t, "log", d.output.String(), "shutdown timeout")
}

func TestHTTP3InChromium(t *testing.T) {
	d := setupHTTP3(t, func(c *call) {
		if c.Method == http.MethodPost {
			c.reply(200, digest(c.Body))
			return
		}
		c.reply(200, "<p>"+strings.Repeat(" ", 500_000), "Cache-Control: s-maxage=60, max-age=0", "Content-Type: text/html")
	})
	key := sha256.Sum256(d.cert.leaf.RawSubjectPublicKeyInfo)
	// Chromium wants a public authority's certificate for QUIC, except on a host for which some port
	// is forced. That port is never used: the browser has to learn of HTTP/3 from Alt-Svc.
	b := newBrowser(t, "--enable-quic", "--origin-to-force-quic-on="+d.addr, "--ignore-certificate-errors-spki-list="+base64.StdEncoding.EncodeToString(key[:]))
	protocol := func() string {
		b.visit(d.site + "/")
		return b.eval(`performance.getEntriesByType("navigation")[0].nextHopProtocol`)
	}
	equal(t, "first protocol", protocol(), "h2")
	eventually(t, "the browser to follow Alt-Svc", func() bool { return protocol() == "h3" })
	equal(t, "a second request", b.eval(`fetch("/").then(async r => r.headers.get("X-Cache") + (await r.arrayBuffer()).byteLength)`), "HIT500003")
	equal(t, "an upload", b.eval(`fetch("/", {method: "POST", body: "x".repeat(2e6)}).then(r => r.text())`), digest(strings.NewReader(strings.Repeat("x", 2e6))))
}
