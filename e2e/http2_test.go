package e2e

import (
	"context"
	"net"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

func TestH2spec(t *testing.T) {
	h2spec := installedTool(t, "h2spec")
	cert := newCertificate(t)
	l, _ := setup(t, func(c *call) {
		digest(c.Body)
		c.reply(200, "a body of a few bytes", fresh)
	}, cert.settings()...)
	for name, c := range map[string]struct {
		args []string
		want string
	}{
		"TLS": {[]string{"-t", "-k", "-p", portOf(l.secureAddr())}, "146 tests, 146 passed, 0 skipped, 0 failed"},
		// On the plain port, what does not start as the preface does is answered in HTTP/1.
		"plain": {[]string{"-p", portOf(l.addr), "generic", "hpack", "http2/4", "http2/5", "http2/6", "http2/7", "http2/8"}, "144 tests, 144 passed"},
	} {
		out, _ := exec.CommandContext(t.Context(), h2spec, append([]string{"--strict", "-h", "127.0.0.1", "-o", "10"}, c.args...)...).CombinedOutput()
		_, failures, _ := strings.Cut(string(out), "Failures:")
		if summary := regexp.MustCompile(`\d+ tests.*`).Find(out); !strings.HasPrefix(string(summary), c.want) {
			t.Errorf("%s: %s%s", name, summary, failures)
		}
	}
}

func TestCurlWithPriorKnowledge(t *testing.T) {
	need(t, "curl", "apt-get install curl")
	l, _ := setup(t, func(c *call) { c.reply(200, c.Header.Get("X-Forwarded-Proto")+" "+c.Header.Get("Cookie"), fresh) })
	for _, outcome := range []string{"MISS", "HIT"} {
		equal(t, "answer", shell(t, "curl -sS --http2-prior-knowledge -H 'Cookie: a=1' -H 'Cookie: b=2' -w ' %{http_version} %header{x-cache}' "+l.url), "http a=1; b=2 2 "+outcome)
	}
	l.get("/").was(200, "HIT")
}

func TestGRPCPassesThroughASidecar(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server, service := grpc.NewServer(), health.NewServer()
	healthpb.RegisterHealthServer(server, service)
	go server.Serve(listener) //nolint:errcheck // it ends with Stop
	t.Cleanup(server.Stop)
	cert := newCertificate(t)
	l := start(t, "h2c://"+listener.Addr().String(), cert.settings()...)

	for addr, security := range map[string]credentials.TransportCredentials{l.addr: insecure.NewCredentials(), l.secureAddr(): credentials.NewTLS(cert.tlsConfig())} {
		conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(security), grpc.WithNoProxy())
		must(t, err)
		defer conn.Close()
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		client := healthpb.NewHealthClient(conn)

		watch, err := client.Watch(ctx, &healthpb.HealthCheckRequest{Service: addr})
		must(t, err)
		for _, state := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVICE_UNKNOWN, healthpb.HealthCheckResponse_SERVING} {
			update, err := watch.Recv()
			must(t, err)
			equal(t, "streamed state", update.GetStatus(), state)
			service.SetServingStatus(addr, healthpb.HealthCheckResponse_SERVING)
		}
		for range 300 {
			reply, err := client.Check(ctx, &healthpb.HealthCheckRequest{Service: addr})
			must(t, err)
			equal(t, "state", reply.GetStatus(), healthpb.HealthCheckResponse_SERVING)
		}
		_, err = client.Check(ctx, &healthpb.HealthCheckRequest{Service: filler(3 << 20)}) // its answer is a trailer alone
		equal(t, "code", status.Code(err), codes.NotFound)
	}
}

func TestChromiumOverHTTP2(t *testing.T) {
	cert := newCertificate(t)
	l, _ := setup(t, func(c *call) {
		switch c.URL.Path {
		case "/":
			c.reply(200, "<p>ready</p>", asHTML)
		case "/upload":
			c.reply(200, digest(c.Body))
		case "/never":
			c.hold(nil)
		default:
			c.reply(200, filler(100_000), fresh)
		}
	}, cert.settings()...)
	b := newBrowser(t)
	b.call("Security.setIgnoreCertificateErrors", `{"ignore": true}`)
	b.visit("https://" + l.secureAddr())
	b.eval(`void (async () => {
		const leaving = new AbortController();
		for (let i = 0; i < 50; i++) fetch("/never?" + i, {signal: leaving.signal}).catch(() => {});
		const sizes = await Promise.all(Array.from({length: 400}, (_, i) => fetch("/" + i % 100, {cache: "no-store"}).then((r) => r.text()).then((s) => s.length)));
		leaving.abort();
		const sum = await (await fetch("/upload", {method: "POST", body: "a".repeat(5 << 20)})).text();
		document.body.textContent = [performance.getEntriesByType("navigation")[0].nextHopProtocol, ...new Set(sizes), sum].join(" ");
	})()`)
	b.awaitText("body", "h2 100000 "+digest(strings.NewReader(filler(5<<20))))
}
