package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
)

// intranet is an application that knows its users by their connections.
type intranet struct {
	*origin
	users sync.Map // by the remote address, while the connection is open
}

// newIntranet offers HTTP/2 if it is given a certificate. It takes the word after any
// scheme for a user's name.
func newIntranet(t *testing.T, cert *certificate) *intranet {
	t.Helper()
	site := new(intranet)
	site.origin = newUnstartedOrigin(t, func(c *call) {
		if _, user, ok := strings.Cut(c.Header.Get("Authorization"), " "); ok && c.ProtoMajor == 1 {
			site.users.Store(c.RemoteAddr, user)
		}
		switch user, known := site.users.Load(c.RemoteAddr); {
		case !known:
			c.reply(401, "who?", "Cache-Control: private")
		case c.URL.Path == "/events":
			c.head(200, "Content-Type: text/event-stream")
			c.send("")
			c.hold(nil)
		default:
			c.reply(200, fmt.Sprint(user), fresh, "Connection: "+c.Header.Get("X-Connection"))
		}
	})
	site.Config.ConnState = func(c net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			site.users.Delete(c.RemoteAddr().String())
		}
	}
	if cert == nil {
		site.Start()
	} else {
		site.TLS = cert.serverConfig(t, "h2", "http/1.1")
		site.StartTLS()
	}
	return site
}

func (c certificate) serverConfig(t *testing.T, protocols ...string) *tls.Config {
	t.Helper()
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	must(t, err)
	return &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: protocols}
}

func (site *intranet) awaitUsers(want int) {
	site.t.Helper()
	eventually(site.t, fmt.Sprint(want, " connections that have signed in"), func() bool {
		n := 0
		for range site.users.Range {
			n++
		}
		return n == want
	})
}

// ask sends a request without a body on the connection, and reads its answer.
func (w wire) ask(t *testing.T, line string, fields ...string) *answer {
	t.Helper()
	w.say(strings.Join(append([]string{line + " HTTP/1.1", "Host: a"}, fields...), "\n") + "\n\n")
	return w.answer(t)
}

func TestSignedInConnectionIsOneClientsAlone(t *testing.T) {
	for _, scheme := range []string{"NTLM", "ntlm", "Negotiate", "NEGOTIATE", "Kerberos"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			cert := newCertificate(t)
			site := newIntranet(t, &cert)
			l := start(t, site.URL, "UPSTREAM_CA_FILE="+cert.certFile)
			alice, bob := dial(t, l.addr), dial(t, l.addr)
			equal(t, "before signing in", alice.ask(t, "GET /").StatusCode, 401)
			alice.ask(t, "GET /", "Authorization: "+scheme+" alice").is(200, "PASS", "alice")
			bob.ask(t, "GET /", "Authorization: "+scheme+" bob").is(200, "PASS", "bob")
			for _, line := range []string{"GET /", "GET /other", "POST /"} {
				alice.ask(t, line).is(200, "PASS", "alice")
				bob.ask(t, line).is(200, "PASS", "bob")
				equal(t, "a stranger", dial(t, l.addr).ask(t, line).body, "who?")
			}
			must(t, alice.Close())
			site.awaitUsers(1)
			bob.ask(t, "GET /").is(200, "PASS", "bob")
		})
	}
}

func TestSignedInClientKeepsItsAddressAtEachUpstream(t *testing.T) {
	t.Parallel()
	first, second, other := newIntranet(t, nil), newIntranet(t, nil), newIntranet(t, nil)
	rules := tempFile(t, "rules.yaml", fmt.Sprintf("rules:\n- {match: {path: /other}, upstream: %q}", other.URL))
	l := start(t, first.URL+","+second.URL, "RULES="+rules)
	w := dial(t, l.addr)
	w.ask(t, "GET /", "Authorization: NTLM alice").is(200, "PASS", "alice")
	w.ask(t, "GET /other").is(401, "PASS", "who?")
	w.ask(t, "GET /other", "Authorization: NTLM admin").is(200, "PASS", "admin")
	for range 3 {
		w.ask(t, "GET /").is(200, "PASS", "alice")
		w.ask(t, "GET /other").is(200, "PASS", "admin")
	}
	must(t, w.Close())
	for _, site := range []*intranet{first, second, other} {
		site.awaitUsers(0)
	}
}

func TestClientSignsInAgainWhenTheUpstreamCloses(t *testing.T) {
	t.Parallel()
	site := newIntranet(t, nil)
	l := start(t, site.URL)
	w := dial(t, l.addr)
	w.ask(t, "GET /", "Authorization: NTLM alice", "X-Connection: close").is(200, "PASS", "alice")
	w.ask(t, "POST /").is(401, "PASS", "who?")
	w.ask(t, "GET /", "Authorization: NTLM alice").is(200, "PASS", "alice")
	site.CloseClientConnections()
	site.awaitUsers(0)
	w.ask(t, "GET /").is(401, "PASS", "who?")
	w.ask(t, "GET /", "Authorization: NTLM alice").is(200, "PASS", "alice")
	equal(t, "a stranger", l.get("/").body, "who?")
}

func TestStreamsOfASignedInClientTakeTurns(t *testing.T) {
	t.Parallel()
	cert, site := newCertificate(t), newIntranet(t, nil)
	l := start(t, site.URL, cert.settings()...)
	alice, url := cert.client(true), "https://"+l.secureAddr()
	open(t, alice, "GET", url, nil, "Authorization: Negotiate alice").finish().is(200, "PASS", "alice")
	for _, a := range crowd(20, func(int) *answer { return open(t, alice, "GET", url, nil).finish() })() {
		a.is(200, "PASS", "alice")
	}
	equal(t, "a stranger", open(t, cert.client(true), "GET", url, nil).finish().body, "who?")

	events := open(t, alice, "GET", url+"/events", nil).was(200, "PASS")
	open(t, alice, "GET", url, nil, "Authorization: Negotiate alice").finish().is(200, "PASS", "alice")
	must(t, events.Body.Close())
	eventually(t, "the client's connection to end", func() bool {
		alice.CloseIdleConnections()
		return l.stats().Connections <= 1 // the stranger's
	})
	site.awaitUsers(0)
}
