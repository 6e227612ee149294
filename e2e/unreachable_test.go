package e2e

import (
	"crypto/tls"
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy"
)

const downAtStart = "cannot reach the upstream yet"

func (l *larder) upstreamFaults(path string) []proxy.UpstreamFault {
	return decode[proxy.Explanation](l.admin("GET", "/explain?url="+path, "")).UpstreamFaults
}

func TestUpstreamThatIsDownAtStartDrawsOneWarning(t *testing.T) {
	t.Parallel()
	addr := freeAddr(t)
	l := start(t, addr, "UPSTREAM_HEALTH_PATH=/health")
	contains(t, "the warning", l.awaitOutput(downAtStart), addr, `"cause":"connection-refused"`)
	equal(t, "faults", len(l.upstreamFaults("/")), 1)
	contains(t, "metrics", l.admin("GET", "/metrics", "").body, "addresses_down 0")

	o := newOriginAt(t, "tcp", addr, cacheable)
	l.get("/").is(200, "MISS", "v1")
	equal(t, "faults once it has answered", len(l.upstreamFaults("/")), 0)
	l.stop()
	equal(t, "warnings", strings.Count(l.output.String(), `"warn"`), 1)
	o.expectRequests(1)
}

func TestStartSendsTheUpstreamNothing(t *testing.T) {
	t.Parallel()
	port, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer port.Close()
	sent := make(chan []byte, 1)
	go func() {
		if c, err := port.Accept(); err == nil {
			defer c.Close()
			all, _ := io.ReadAll(c)
			sent <- all
		}
	}()
	l := start(t, port.Addr().String())
	equal(t, "what was sent", string(receive(t, sent)), "")
	l.stop()
	lacks(t, "log", l.output.String(), `"warn"`)
}

func TestStartDoesNotWaitForASilentUpstream(t *testing.T) {
	t.Parallel()
	silent := newRawOrigin(t, func(w wire, _ int) { _, _ = io.Copy(io.Discard, w) })
	l := start(t, "https://"+silent, "UPSTREAM_CONNECT_TIMEOUT=1h")
	l.stop()
	lacks(t, "log", l.output.String(), downAtStart)
}

func TestCausesOfAnUnreachableUpstreamAreToldApart(t *testing.T) {
	t.Parallel()
	plain, secure := newOrigin(t, cacheable), newUnstartedOrigin(t, cacheable)
	// A Larder that takes the port for a plain one connects at its start, and sends nothing.
	secure.expectFailedHandshakes(refusedCertificate, "EOF", "client sent an HTTP request to an HTTPS server")
	secure.StartTLS()
	config := newCertificate(t).serverConfig(t)
	hangsUp := newRawOrigin(t, func(w wire, _ int) { _ = tls.Server(w.Conn, config).Handshake() })
	for name, tc := range map[string]struct {
		upstream, cause, logged string
		seenAtStart             bool
	}{
		"closed port":       {freeAddr(t), "connection-refused", "nothing listens", true},
		"missing socket":    {"unix:" + filepath.Join(t.TempDir(), "s"), "connection-refused", "nothing listens", true},
		"unknown authority": {secure.URL, "bad-certificate", "certificate is not accepted", true},
		"plain port":        {"https://" + plain.Listener.Addr().String(), "tls-to-plain-port", "does not speak TLS", true},
		"TLS port with 400": {secure.Listener.Addr().String(), "plain-http-to-tls-port", "expects TLS", false},
		"silent TLS port":   {hangsUp, "plain-http-to-tls-port", "expects TLS", false},
		"h2c to a TLS port": {"h2c://" + hangsUp, "plain-http-to-tls-port", "expects TLS", false},
	} {
		t.Run(name, func(t *testing.T) {
			l := start(t, tc.upstream)
			if tc.seenAtStart {
				contains(t, "the warning", l.awaitOutput(downAtStart), tc.cause)
			}
			l.get("/").is(502, "MISS", "the upstream gave no valid answer\n").because("upstream-unreachable")
			contains(t, "log", l.awaitOutput("no answer from the upstream"), tc.logged)
			contains(t, "log", l.awaitOutput(`"cause":"`+tc.cause), `"remedy"`)
			newOperator(t, l.adminAddr).run("explain /", 0, "Not stored (upstream-unreachable)", tc.logged, "Failed "+tc.cause)
		})
	}
	plain.expectRequests(0)
	secure.expectRequests(0)
}

func TestPlainUpstreamIsNotTakenForATLSPort(t *testing.T) {
	const quoted = "Client sent an HTTP request to an HTTPS server."
	l, _ := setup(t, func(c *call) {
		switch c.URL.Path {
		case "/crash":
			c.hangUp()
		case "/quote":
			c.reply(400, quoted)
		default:
			c.ok(fresh)
		}
	})
	l.get("/crash").was(502, "MISS")
	equal(t, "faults", len(l.upstreamFaults("/crash")), 0)
	l.get("/")
	equal(t, "body", l.get("/quote").body, quoted)
}

func TestExplainShowsTheFaultsOfTheRulesUpstream(t *testing.T) {
	l, _ := setup(t, cacheable, rules(t, "- match: {path: /api/*}\n  upstream: "+freeAddr(t)+"\n"))
	l.awaitOutput(downAtStart)
	equal(t, "faults of the rule's", len(l.upstreamFaults("/api/a")), 1)
	equal(t, "faults of the other", len(l.upstreamFaults("/")), 0)
}
