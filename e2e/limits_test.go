package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/larder-cache/larder/proxy"
)

// refused checks an error's status and that its text names the cause.
func (a *answer) refused(status int, cause string) {
	a.t.Helper()
	must(a.t, a.err)
	equal(a.t, "status", a.StatusCode, status)
	contains(a.t, "cause", a.body, cause)
}

// expectServing checks that both ports answer a new connection.
func (l *larder) expectServing() {
	l.t.Helper()
	const request = "GET /healthz HTTP/1.1\nHost: localhost\nConnection: close\n\n"
	for _, addr := range []string{l.addr, l.adminAddr} {
		w := dial(l.t, addr)
		w.say(request)
		equal(l.t, "status of an ordinary request", w.answer(l.t).StatusCode, 200)
		must(l.t, w.Close())
	}
}

func (l *larder) awaitConnections(n int64) {
	l.t.Helper()
	eventually(l.t, fmt.Sprint(n, " open connections"), func() bool { return l.stats().Connections == n })
}

// expectEnd checks that the peer ends a connection.
func (w wire) expectEnd(t *testing.T) {
	t.Helper()
	if _, err := io.Copy(io.Discard, w); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection stayed open")
	}
}

func filler(n int) string { return strings.Repeat("a", n) }

func TestLimitsOnARequestsHead(t *testing.T) {
	l, o := setup(t, func(c *call) { c.ok() })
	head := func(target, fields string) string { return "GET " + target + " HTTP/1.1\nHost: a\n" + fields + "\n" }
	for _, tc := range []struct {
		within, beyond string
		status         int
		cause          string
	}{
		{head("/"+filler(32<<10-1), ""), head("/"+filler(32<<10), ""), 414, "longer than 32 KiB"},
		{head("/", ""), head("/"+filler(100<<10), ""), 414, "longer than 32 KiB"},
		{head("/", "Cookie: "+filler(63<<10)+"\n"), head("/", "Cookie: "+filler(64<<10)+"\n"), 431, "larger than 64 KiB"},
		{head("/", strings.Repeat("A: b\n", 2048)), head("/", strings.Repeat("A: b\n", 2049)), 431, "2048 fields"},
		{head("/", "Connection: "+filler(1024)+"\n"), head("/", "Connection: "+filler(1025)+"\n"), 400, "Connection header is too long"},
		{head("http://"+filler(260)+"/", ""), head("http://"+filler(261)+"/", ""), 400, "Host is not valid"},
	} {
		before := o.requests()
		l.send(tc.beyond).answer(t).refused(tc.status, tc.cause)
		o.expectRequests(before)
		l.send(tc.within).answer(t).was(200, "PASS")
	}
}

func TestLimitsOnARequestsHeadOverHTTP2(t *testing.T) {
	cert := newCertificate(t)
	l, o := setup(t, cacheable, cert.settings()...)
	get := func(target string, fields ...string) *answer {
		return open(t, cert.client(true), "GET", "https://"+l.secureAddr()+target, nil, fields...).finish()
	}
	get("/"+filler(32<<10)).refused(414, "longer than 32 KiB")
	if a := get("/", "A: "+filler(40<<10), "B: "+filler(40<<10)); a.err == nil { // or the client heeds the announced limit
		equal(t, "status", a.StatusCode, 431)
	}
	o.expectRequests(0)
	equal(t, "protocol", get("/", "A: "+filler(60<<10)).was(200, "MISS").Proto, "HTTP/2.0")
}

func TestLimitOnAResponsesHead(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok("X-Filler: " + filler(len(c.URL.RawQuery)*100<<10)) })
	l.get("/?xxx").refused(502, "no valid answer")
	equal(t, "status", l.get("/?xx").StatusCode, 200)
}

func TestSlowHeadsAreGivenUp(t *testing.T) {
	cert := newCertificate(t)
	l, _ := setup(t, cacheable, append(cert.settings(), "HEADER_TIMEOUT=2s", "IDLE_TIMEOUT=2s")...)
	silent, handshake, admin := dial(t, l.addr), dial(t, l.secureAddr()), dial(t, l.adminAddr)
	admin.say("GET /stats HTTP/1.1\nHost: loc")
	idle := l.send("GET / HTTP/1.1\nHost: a\n\n")
	idle.answer(t).was(200, "MISS")

	dripping := l.send("GET / HTTP/1.1\nHost: a\nX-Slow: ")
	answered := make(gate)
	go func() {
		_, _ = dripping.Peek(1)
		answered.open()
	}()
	eventually(t, "an answer to a head that keeps growing", func() bool { dripping.say("a"); return isClosed(answered) })
	dripping.answer(t).refused(408, "did not arrive in time")
	admin.answer(t).refused(408, "did not arrive in time")
	for _, w := range []wire{silent, handshake, idle, dripping, admin} {
		w.expectEnd(t)
	}
	l.expectServing()
}

func TestStalledUploadIsGivenUp(t *testing.T) {
	cert, received := newCertificate(t), make(chan error, 2)
	l, _ := setup(t, func(c *call) {
		if _, err := io.Copy(io.Discard, c.Body); c.Method == http.MethodPost {
			received <- err
		}
		c.ok()
	}, append(cert.settings(), "CLIENT_TIMEOUT=1s")...)
	w := l.send("POST / HTTP/1.1\nHost: a\nContent-Length: 10\n\nhalf")
	stalled, writer := io.Pipe()
	defer writer.Close()
	body := struct {
		io.Reader
		io.Closer
	}{io.MultiReader(strings.NewReader("half"), stalled), stalled}
	open(t, cert.client(true), "POST", "https://"+l.secureAddr(), body).finish().refused(408, "in time")
	w.answer(t).refused(408, "in time")
	w.expectEnd(t)
	for range 2 {
		equal(t, "the upstream saw a failure", receive(t, received) != nil, true)
	}
	l.expectServing()
}

func TestStalledReaderIsDropped(t *testing.T) {
	cert, ended := newCertificate(t), make(chan struct{}, 2)
	l, _ := setup(t, func(c *call) {
		if c.URL.Path != "/endless" {
			c.ok()
			return
		}
		for part := filler(64 << 10); c.Context().Err() == nil; {
			c.send(part)
		}
		ended <- struct{}{}
	}, append(cert.settings(), "CLIENT_TIMEOUT=1s")...)
	w := l.send("GET /endless HTTP/1.1\nHost: a\n\n")
	stream := open(t, cert.client(true), "GET", "https://"+l.secureAddr()+"/endless", nil)
	receive(t, ended)
	receive(t, ended)
	equal(t, "broken off over HTTP/1.1", w.answer(t).err != nil, true)
	equal(t, "broken off over HTTP/2", stream.finish().err != nil, true)
	l.expectServing()
}

func TestLimitOnConnections(t *testing.T) {
	cert := newCertificate(t)
	l, _ := setup(t, cacheable, append(cert.settings(), "MAX_CONNECTIONS=3", "HEADER_TIMEOUT=1m")...)
	held := []wire{dial(t, l.addr), dial(t, l.addr), dial(t, l.addr)}
	l.awaitConnections(3)
	l.get("/").refused(503, "too many connections")
	dial(t, l.secureAddr()).expectEnd(t)
	for _, w := range held {
		w.say("GET / HTTP/1.1\nHost: a\n\n")
		equal(t, "body", w.answer(t).body, "v1")
		must(t, w.Close())
	}
	l.awaitConnections(0)
	l.expectServing()
}

func TestLimitOnWaiters(t *testing.T) {
	release := make(gate)
	l, o := setup(t, func(c *call) {
		if c.URL.Path == "/slow" {
			c.hold(release)
		}
		cacheable(c)
	}, "MAX_WAITERS=5")
	waiters := crowd(1+5, func(int) *answer { return l.get("/slow") }) // the one that fetches, and its waiters
	l.awaitWaiting(1 + 5)
	l.get("/slow").because("overloaded").refused(503, "too many requests are waiting")
	l.expectServing()
	release.open()
	for _, a := range waiters() {
		equal(t, "body", a.body, "v1")
	}
	l.get("/slow").is(200, "HIT", "v1")
	o.expectRequests(2)
}

func TestLimitOnVariants(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.reply(200, c.Header.Get("X-Kind"), fresh, "Vary: X-Kind") })
	for i := range 100 {
		l.get("/", fmt.Sprint("X-Kind: ", i)).is(200, "MISS", fmt.Sprint(i))
	}
	equal(t, "entries", l.stats().Entries, 64)
}

func TestLimitsOnTags(t *testing.T) {
	numbered := func(n int) string {
		tags := make([]string, n)
		for i := range tags {
			tags[i] = fmt.Sprint("t", i)
		}
		return strings.Join(tags, " ")
	}
	tags := map[string]string{"/many": numbered(4096), "/too-many": numbered(4097), "/long": filler(1024), "/too-long": filler(1025)}
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Surrogate-Key: "+tags[c.URL.Path]) })
	for _, limit := range []string{"many", "long"} {
		l.get("/too-"+limit).is(200, "PASS", "v1").because("too-many-tags")
		l.get("/"+limit).is(200, "MISS", "v1")
		l.get("/"+limit).is(200, "HIT", "v1")
	}
}

func TestLimitsOnTheAdminPort(t *testing.T) {
	l, _ := setup(t, cacheable)
	l.get("/").was(200, "MISS")
	for request, want := range map[string]struct {
		status int
		cause  string
	}{
		fmt.Sprintf("POST /purge?all=true HTTP/1.1\nHost: localhost\nContent-Length: %d\n\n", 1<<20+1): {413, "larger than 1 MiB"},
		"POST /purge?all=true HTTP/1.1\nHost: localhost\nTransfer-Encoding: chunked\n\n100001\n":       {413, "larger than 1 MiB"},
		("POST /purge?all=true HTTP/1.1\nHost: localhost\nX-Filler: " + filler(64<<10))[:64<<10-2]:     {431, "larger than 64 KiB"},
	} {
		w := dial(t, l.adminAddr)
		w.say(request)
		w.answer(t).refused(want.status, want.cause)
	}
	tags := func(n int) string { return `{"tag": [` + strings.Repeat(`"a",`, n-1) + `"a"]}` }
	l.admin("POST", "/purge", tags(10001)).refused(400, "at most 10000 selectors")
	l.admin("POST", "/purge", tags(10000)).was(200, "")
	l.admin("POST", "/purge", strings.Repeat("tag=a&", 9999)+"tag=a").was(200, "")
	l.admin("POST", "/purge", "tag="+filler(1<<20-4)).was(200, "")
	l.get("/").was(200, "HIT")
}

func TestLimitsOnPurgePatterns(t *testing.T) {
	l, _ := setup(t, cacheable, "PURGE_ALLOW=127.0.0.1")
	l.get("/"+filler(1000)+"!").was(200, "MISS")
	for _, ban := range []func(method, path, body string, fields ...string) *answer{l.admin, l.do} {
		ban("BAN", "/", "", "X-Url: "+filler(16<<10+1)).refused(400, "longer than 16 KiB")
		ban("BAN", "/", "", "X-Url: ("+filler(100)+"){1000}").refused(400, "expands to more than 32768 steps")
		// The second would never end in an engine that backtracks.
		for _, pattern := range []string{filler(16 << 10), "^/(a+)+$"} {
			a := ban("BAN", "/", "", "X-Url: "+pattern)
			equal(t, "result", fmt.Sprint(a.StatusCode, decode[proxy.PurgeResult](a).Purged), "200 0")
		}
	}
	l.get("/"+filler(1000)+"!").was(200, "HIT")
}

func TestLimitsOnTheRulesFile(t *testing.T) {
	const good = "rules:\n- ttl: 1h\n"
	path := tempFile(t, "rules.yaml", good+"#"+filler(1<<20-len(good)-1))
	l, _ := setup(t, func(c *call) { c.ok() }, "RULES="+path)
	l.get("/").was(200, "MISS")
	aliases := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := range 9 {
		aliases += fmt.Sprintf("a%d: &a%[1]d [%s*a%d]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 9), i)
	}
	for cause, text := range map[string]string{
		"is larger than 4MiB":                       good + "#" + filler(4<<20),
		"aliases expand to more than 500000 values": good + aliases,
	} {
		must(t, os.Rename(tempFile(t, "new.yaml", text), path))
		l.signal(syscall.SIGHUP)
		contains(t, "log", l.awaitOutput(cause), "keeping the old rules")
		l.get("/").was(200, "HIT")

		_, stderr, code := command(t, environ("UPSTREAM="+l.url, "RULES="+path))
		equal(t, "exit code at start-up", code, 2)
		contains(t, "message", stderr, cause)
	}
}

func TestRunningOutOfDescriptorsIsSurvived(t *testing.T) {
	for _, port := range []string{"traffic", "admin"} {
		t.Run(port, func(t *testing.T) {
			t.Parallel()
			const descriptors = 40
			o := newOrigin(t, func(c *call) { c.ok(fresh, "Connection: close") })
			l := startCommand(t, exec.Command("sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$0"`, descriptors), binary),
				environ("UPSTREAM="+o.URL, "HEADER_TIMEOUT=1m"))
			early := l.send("GET / HTTP/1.1\nHost: a\n\n")
			early.answer(t).was(200, "MISS")

			var flood []net.Conn
			for range 2 * descriptors {
				flood = append(flood, dial(t, map[string]string{"traffic": l.addr, "admin": l.adminAddr}[port]))
			}
			contains(t, "log", l.awaitOutput("cannot accept a connection"), "too many open files")
			early.say("GET / HTTP/1.1\nHost: a\n\nGET /new HTTP/1.1\nHost: a\n\n")
			early.answer(t).is(200, "HIT", "v1")
			lacks(t, "answer to a miss", early.answer(t).body, "127.0.0.1", "open files")

			for _, c := range flood {
				must(t, c.Close())
			}
			l.admin("GET", "/healthz", "").was(200, "")
			eventually(t, "a fetch to succeed", func() bool {
				l.advance(patience) // past a remembered failure
				return l.get("/later").StatusCode == 200
			})
			l.expectServing()
		})
	}
}

func TestStalledReadersHoldNoUpstreamSlot(t *testing.T) {
	l, o := setup(t, func(c *call) {
		if c.URL.Path == "/page" {
			c.ok(fresh)
			return
		}
		c.head(200, c.Header.Get("X-Reply"))
		for part := filler(64 << 10); c.Context().Err() == nil; {
			c.send(part)
		}
	}, "UPSTREAM_MAX_REQUESTS=1")
	for i, reply := range []string{"Cache-Control: private", fresh} {
		contains(t, "head", l.send(fmt.Sprintf("GET /%d HTTP/1.1\nHost: a\nX-Reply: %s\n\n", i, reply)).head(), " 200 ")
	}
	l.get("/page").is(200, "MISS", "v1")
	o.expectRequests(3)
}

func TestRefusedMethodsGetAllow(t *testing.T) {
	l, _ := setup(t, cacheable)
	l.send("CONNECT a:443 HTTP/1.1\nHost: a:443\n\n").answer(t).was(405, "PASS").has("Allow: GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE")
	l.admin("GET", "/purge", "").was(405, "").has("Allow: POST")
	l.admin("POST", "/stats", "").was(405, "").has("Allow: GET, HEAD")
}
