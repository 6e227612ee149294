package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

func TestBadSettingsStopStartUpWithALineEach(t *testing.T) {
	t.Parallel()
	_, stderr, code := command(t, environ("CACHE_SIZE=lots", "NEGATIVE_TTL=-1s", "SET_COOKIE=maybe"))
	equal(t, "exit code", code, 2)
	equal(t, "message", stderr, `LARDER_UPSTREAM is not set: required; for example LARDER_UPSTREAM=http://127.0.0.1:3000
LARDER_CACHE_SIZE="lots": not a size; for example LARDER_CACHE_SIZE=512MiB
LARDER_NEGATIVE_TTL="-1s": must not be negative; for example LARDER_NEGATIVE_TTL=5s
LARDER_SET_COOKIE="maybe": must be one of bypass, strip, store; for example LARDER_SET_COOKIE=strip
`)
}

func TestUnknownSettingDrawsAWarningButServiceLinksDoNot(t *testing.T) {
	l, _ := setup(t, cacheable, "CACHE_SZIE=1g", "PORT=tcp://10.0.0.1:80", "ADMIN_PORT_9090_TCP_ADDR=10.0.0.1", "SERVICE_HOST=10.0.0.1")
	contains(t, "log", l.output.String(), "LARDER_CACHE_SZIE is not a setting; did you mean LARDER_CACHE_SIZE?")
	equal(t, "warnings", strings.Count(l.output.String(), `"warn"`), 1)
}

func TestTakenPortIsNamed(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	for _, setting := range []string{"LISTEN", "ADMIN_LISTEN"} {
		_, stderr, code := command(t, environ("UPSTREAM=127.0.0.1:1", setting+"="+taken.Addr().String()))
		equal(t, "exit code", code, 1)
		contains(t, "message", stderr, taken.Addr().String(), "(LARDER_"+setting+")", "in use")
	}
}

func TestHelpVersionAndUnknownCommand(t *testing.T) {
	t.Parallel()
	help, _, code := command(t, environ(), "--help")
	equal(t, "exit code", code, 0)
	contains(t, "help", help, "LARDER_UPSTREAM (required)", "LARDER_NEGATIVE_TTL (default: 5s)", "LARDER_ADMIN_LISTEN (default: 127.0.0.1:9090)")
	version, _, code := command(t, environ(), "version")
	equal(t, "exit code", code, 0)
	contains(t, "version", version, "larder ", "go1.")
	_, stderr, code := command(t, environ(), "serve-please")
	equal(t, "exit code", code, 2)
	contains(t, "message", stderr, `unknown command "serve-please"`)
}

func TestSIGTERMFinishesRequestsInFlight(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh) })
	idle := dial(t, l.addr)
	pending := later(func() *answer { return l.get("/") })
	o.awaitRequests(1)
	l.signal(syscall.SIGTERM)
	_, _ = io.ReadAll(idle) // returns when Larder has closed it
	g.open()
	equal(t, "Connection: close", receive(t, pending).is(200, "MISS", "v1").Close, true)
	equal(t, "exit code", l.wait(), 0)
}

// runTour runs the curl lines that the demo has printed, and checks what they show.
func runTour(t *testing.T, l *larder) {
	t.Helper()
	need(t, "curl", "apt-get install curl")
	l.awaitOutput("Ctrl-C")
	var shown []string
	for _, line := range regexp.MustCompile(`(?m)^  curl .*`).FindAllString(l.output.String(), -1) {
		shown = append(shown, shell(t, line))
	}
	want := []string{
		"X-Cache: MISS", "X-Cache: HIT", strings.Repeat("/slow: the application's answer number 2\n", 10),
		"detail=upstream-error", "detail=negative", "detail=private", `"reason": "private"`, "X-Cache: MISS", `"purged": 1`, `"negative_hits"`, `"size_curve"`,
	}
	if len(shown) != len(want) {
		t.Fatalf("the tour has %d commands, want %d", len(shown), len(want))
	}
	for i := range want {
		contains(t, "output", shown[i], want[i])
	}
}

func TestDemoDoesWhatItSays(t *testing.T) {
	t.Parallel()
	l := startCommand(t, exec.Command(binary, "demo"), environ(stoppedClock()))
	runTour(t, l)
	l.stop()
}

func TestDemoDoesWhatItSaysOnASocketWithAGuardedAdminPort(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "larder") // A test's own directory has too long a path for a socket.
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	cert := newCertificate(t)
	demo := exec.Command(binary, "demo", "--listen", "unix:it's a socket", "--admin-token-file", tempFile(t, "token", "sesame\n"),
		"--admin-tls-cert-file", cert.certFile, "--admin-tls-key-file", cert.keyFile)
	demo.Dir = dir
	l := startCommand(t, demo, environ(stoppedClock()))
	runTour(t, l)
	lacks(t, "output", l.output.String(), "sesame")
	l.stop()
}

func TestInstalledBinaryServesTheDemoOutsideTheCheckout(t *testing.T) {
	if raceDetector {
		t.Skip("it builds without the race detector either way")
	}
	t.Parallel()
	bin := t.TempDir()
	install := exec.Command("go", "install", "..")
	install.Env = append(os.Environ(), "GOBIN="+bin)
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	demo := exec.Command(filepath.Join(bin, "larder"), "demo")
	demo.Dir = bin
	l := startCommand(t, demo, environ("NEGATIVE_TTL=1h")) // This build's clock cannot be stopped.
	runTour(t, l)
	contains(t, "dashboard", l.admin("GET", "/", "").body, "<title>")
}

func TestDrainFailsReadinessAndClosesConnectionsWhileStillServing(t *testing.T) {
	l, _ := setup(t, cacheable)
	idle := l.send("GET / HTTP/1.1\nHost: a\n\n")
	equal(t, "Connection: close", idle.answer(t).Close, false)
	l.admin("GET", "/readyz", "").was(200, "")
	stdout, _, code := command(t, environ("ADMIN_LISTEN="+l.adminAddr), "drain")
	equal(t, "larder drain", fmt.Sprint(code, " ", stdout), "0 draining\n")
	l.admin("GET", "/readyz", "").was(503, "")
	l.admin("GET", "/healthz", "").was(200, "")
	_, err := idle.ReadByte()
	equal(t, "the idle connection", err, io.EOF)
	equal(t, "Connection: close", l.send("GET / HTTP/1.1\nHost: a\n\n").answer(t).is(200, "HIT", "v1").Close, true)
}

func TestSIGTERMDrainsForTheDelayAndASecondSignalEndsIt(t *testing.T) {
	l, _ := setup(t, cacheable, "DRAIN_DELAY=1h")
	l.signal(syscall.SIGTERM)
	eventually(t, "readiness to fail", func() bool { return l.admin("GET", "/readyz", "").StatusCode == 503 })
	l.get("/").is(200, "MISS", "v1")
	l.stop()
}

func TestShutdownWaitsForTunnelsUntilTheDeadline(t *testing.T) {
	l, _ := setup(t, echoTunnel, "SHUTDOWN_TIMEOUT=3s")
	w := l.send(upgradeRequest)
	w.head()
	l.signal(syscall.SIGTERM)
	eventually(t, "the port to close", func() bool {
		c, err := net.Dial("tcp", l.addr)
		return err != nil || c.Close() != nil
	})
	w.say("still here")
	rest, _ := io.ReadAll(w)
	equal(t, "tunnelled", string(rest), "hello\nstill here")
	equal(t, "exit code", l.wait(), 0)
	contains(t, "log", l.output.String(), "shutdown timeout reached")
}
