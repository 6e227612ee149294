package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
)

// presented returns the certificate that addr shows for a name, or nil.
func presented(addr, name string) []*x509.Certificate {
	c, err := tls.Dial("tcp", addr, &tls.Config{ServerName: name, InsecureSkipVerify: true})
	if err != nil {
		return nil
	}
	defer c.Close()
	return c.ConnectionState().PeerCertificates
}

func TestHTTP2AndHTTP1ShareOneCacheWithCurl(t *testing.T) {
	need(t, "curl", "apt-get install curl")
	cert, body := newCertificate(t), strings.Repeat("0123456789", 100_000)
	l, o := setup(t, func(c *call) {
		if c.Method == "POST" {
			c.reply(200, digest(c.Body))
		} else {
			c.reply(200, body, fresh)
		}
	}, cert.settings()...)
	curl := func(options string) string {
		return shell(t, fmt.Sprintf(`curl -sS --cacert %s -w ' %%{http_version} %%header{x-cache}' https://%s/ %s`, cert.certFile, l.secureAddr(), options))
	}
	equal(t, "a miss", curl("--http2"), body+" 2 MISS")
	equal(t, "X-Forwarded-Proto", o.lastRequest().Header.Get("X-Forwarded-Proto"), "https")
	contains(t, "Via", o.lastRequest().Header.Get("Via"), "2 larder")
	equal(t, "a hit", curl("--http2"), body+" 2 HIT")
	equal(t, "a hit over HTTP/1.1", curl("--http1.1"), body+" 1.1 HIT")
	equal(t, "a range", curl("--http2 -r 3-5"), "345 2 HIT")
	contains(t, "HEAD", curl("--http2 -I"), "content-length: 1000000", " 2 HIT")
	equal(t, "an upload", curl("--http2 --data-binary @"+tempFile(t, "body", body)), digest(strings.NewReader(body))+" 2 PASS")
	l.get("/", "Host: "+l.secureAddr()).was(200, "MISS") // the scheme is part of the key
}

// streamingSite ends its responses in each way that a stream of HTTP/2 or HTTP/3 can end.
type streamingSite struct{ cut, clientLeft gate }

func newStreamingSite() streamingSite { return streamingSite{make(gate), make(gate)} }

func (s streamingSite) serve(c *call) {
	c.head(200, c.Header.Get("X-Reply"), "Trailer: X-Sum")
	c.send("first")
	switch c.URL.Path {
	case "/cut":
		c.hold(s.cut)
		c.hangUp()
	case "/events":
		c.hold(nil)
		s.clientLeft.open()
	}
	c.w.Header().Set("X-Sum", "1")
}

// check expects a trailer, an upstream's failure and a client's leaving to reach the other side.
func (s streamingSite) check(t *testing.T, protocol string, get func(path, field string) *answer) {
	t.Helper()
	for _, outcome := range []string{"MISS", "HIT"} {
		a := get("/", "X-Reply: "+fresh).finish().is(200, outcome, "first")
		equal(t, "protocol and trailer", a.Proto+" "+a.Trailer.Get("X-Sum"), protocol+" 1")
	}
	cut := get("/cut", "X-Reply: "+fresh).read("first")
	s.cut.open()
	if cut.finish().err == nil {
		t.Error("a body that was cut short had a clean end")
	}
	must(t, get("/events", "X-Reply: Content-Type: text/event-stream").read("first").Body.Close())
	receive(t, s.clientLeft)
}

func TestHTTP2Streams(t *testing.T) {
	cert, site := newCertificate(t), newStreamingSite()
	l, _ := setup(t, site.serve, cert.settings()...)
	site.check(t, "HTTP/2.0", func(path, field string) *answer {
		return open(t, cert.client(true), "GET", "https://"+l.secureAddr()+path, nil, field)
	})
	l.stop()
	lacks(t, "log", l.output.String(), "shutdown timeout") // idle HTTP/2 connections were told to go
}

func TestCertificatesAreChosenBySNIAndFollowASwappedLink(t *testing.T) {
	first, other, renewed := newCertificate(t, "a.test"), newCertificate(t, "*.b.test"), newCertificate(t, "a.test")
	link := filepath.Join(t.TempDir(), "..data")
	swap := func(dir string) {
		must(t, os.Symlink(dir, link+".tmp"))
		must(t, os.Rename(link+".tmp", link))
	}
	swap(first.dir)
	l, _ := setup(t, cacheable, "TLS_LISTEN=127.0.0.1:0",
		"TLS_CERT_FILE="+link+"/tls.crt,"+other.certFile, "TLS_KEY_FILE="+link+"/tls.key,"+other.keyFile)
	shows := func(name string, c certificate) bool { return presented(l.secureAddr(), name)[0].Equal(c.leaf) }
	equal(t, "by name", shows("a.test", first) && shows("www.b.test", other) && shows("unknown.test", first), true)

	swap(renewed.dir)
	eventually(t, "the new certificate", func() bool { return shows("a.test", renewed) })
	must(t, os.WriteFile(renewed.keyFile, []byte("damaged"), 0o600))
	l.awaitOutput("keeping the old certificates")
	equal(t, "still the last good one", shows("a.test", renewed), true)
}

func TestRedirectToHTTPS(t *testing.T) {
	l, o := setup(t, cacheable, append(newCertificate(t).settings(), "TLS_REDIRECT=true")...)
	l.do("POST", "//a?b=%20", "x", "Host: site").was(308, "PASS").has("Location: https://site//a?b=%20")
	l.get("/").has("Location: https://" + l.secureAddr() + "/")
	o.expectRequests(0)
	l.get("/", "X-Forwarded-Proto: https").was(200, "MISS") // a proxy in front has done the TLS
	l.get("/", `Forwarded: for=_a;proto="https"`).was(200, "MISS")
}

func TestAdminPortOverTLS(t *testing.T) {
	cert := newCertificate(t)
	settings := []string{"ADMIN_TLS_CERT_FILE=" + cert.certFile, "ADMIN_TLS_KEY_FILE=" + cert.keyFile}
	l, _ := setup(t, cacheable, settings...)
	contains(t, "stats", open(t, cert.client(false), "GET", "https://"+l.adminAddr+"/stats", nil).finish().was(200, "").body, "budget_bytes")
	_, stderr, code := command(t, environ(append(settings, "ADMIN_LISTEN="+l.adminAddr)...), "health")
	equal(t, "larder health", fmt.Sprint(code, stderr), "0")
}

func port(t *testing.T, addr string) int {
	t.Helper()
	_, text, err := net.SplitHostPort(addr)
	must(t, err)
	n, err := strconv.Atoi(text)
	must(t, err)
	return n
}

// Pebble checks each challenge for real, on one of Larder's ports.
func TestAutomaticCertificatesFromPebble(t *testing.T) {
	t.Setenv("PEBBLE_VA_NOSLEEP", "1")
	t.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	t.Setenv("PEBBLE_AUTHZREUSE", "0")
	plain, secure, dir, quiet := freeAddr(t), freeAddr(t), t.TempDir(), log.New(io.Discard, "", 0)
	records := db.NewMemoryStore()
	authority := ca.New(quiet, records, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {}})
	front := wfe.New(quiet, records, va.New(quiet, port(t, plain), port(t, secure), false, "", records), authority, []string{"pebble.test"}, false, false, 1, 1)
	directoryCert := newCertificate(t)
	pair, err := tls.LoadX509KeyPair(directoryCert.certFile, directoryCert.keyFile)
	must(t, err)
	pebble := httptest.NewUnstartedServer(front.Handler())
	pebble.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	pebble.StartTLS()
	defer pebble.Close()

	o := newOrigin(t, cacheable)
	run := func() *larder {
		l := start(t, o.URL, "LISTEN="+plain, "TLS_LISTEN="+secure, "TLS_REDIRECT=true", "ACME_HOSTS=localhost", "ACME_DIR="+dir,
			"ACME_DIRECTORY="+pebble.URL+wfe.DirectoryPath, "ACME_CA_FILE="+directoryCert.certFile)
		eventually(t, "a certificate", func() bool { return presented(secure, "localhost") != nil })
		return l
	}
	l := run()
	trusting := certificate{leaf: authority.GetRootCert(0).Cert}.client(true)
	open(t, trusting, "GET", fmt.Sprint("https://localhost:", port(t, secure)), nil).finish().is(200, "MISS", "v1")
	equal(t, "a certificate for an unlisted name", presented(secure, "other.test") != nil, false)
	issued := presented(secure, "localhost")[0]
	l.stop()
	run()
	equal(t, "the same certificate after a restart", presented(secure, "localhost")[0].Equal(issued), true)
}
