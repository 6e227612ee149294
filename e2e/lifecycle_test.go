package e2e

import (
	"io"
	"net"
	"os/exec"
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
		"detail=upstream-error", "detail=negative", "detail=private", `"reason": "private"`, "X-Cache: MISS", `"purged": 1`, `"negative_hits"`,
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
	l := startCommand(t, exec.Command(binary, "demo"), environ())
	runTour(t, l)
	l.stop()
}
