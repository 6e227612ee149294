package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

func newClient(transport *http.Transport) *http.Client {
	transport.DisableCompression = true
	return &http.Client{
		Transport: transport, Timeout: 2 * patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

var client = newClient(&http.Transport{MaxIdleConnsPerHost: 64, IdleConnTimeout: 5 * time.Second})

func addFields(h http.Header, fields []string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ":")
		h.Add(name, strings.TrimSpace(value))
	}
}

// answer is a response that has been read to its end, or the error instead.
type answer struct {
	*http.Response
	t    *testing.T
	body string
	err  error
}

// open sends a request and returns as soon as the response's head has arrived.
func open(t *testing.T, c *http.Client, method, url string, body io.Reader, fields ...string) *answer {
	a := &answer{t: t, Response: &http.Response{Body: http.NoBody}}
	req, err := http.NewRequestWithContext(t.Context(), method, url, body)
	a.err = err
	if err != nil {
		return a
	}
	addFields(req.Header, fields)
	req.Host = req.Header.Get("Host")
	if res, err := c.Do(req); err != nil {
		a.err = err
	} else {
		a.Response = res
	}
	return a
}

// read takes the next part of the body, which must be this one.
func (a *answer) read(part string) *answer {
	a.t.Helper()
	must(a.t, a.err)
	got := make([]byte, len(part))
	_, err := io.ReadFull(a.Body, got)
	must(a.t, err)
	equal(a.t, "part of the body", string(got), part)
	return a
}

// finish reads what is left of the body.
func (a *answer) finish() *answer {
	defer a.Body.Close()
	if a.err == nil {
		var body []byte
		body, a.err = io.ReadAll(a.Body)
		a.body = string(body)
	}
	return a
}

// is checks the status, X-Cache and the body.
func (a *answer) is(status int, xCache, body string) *answer {
	a.t.Helper()
	equal(a.t, "body", a.was(status, xCache).body, body)
	return a
}

// was checks the status and X-Cache.
func (a *answer) was(status int, xCache string) *answer {
	a.t.Helper()
	must(a.t, a.err)
	if a.StatusCode != status || a.Header.Get("X-Cache") != xCache {
		a.t.Errorf("got %d %s (%s) %.100q, want %d %s", a.StatusCode, a.Header.Get("X-Cache"), a.Header.Get("Cache-Status"), a.body, status, xCache)
	}
	return a
}

// has checks fields written as "Name: value". An empty value must be absent.
func (a *answer) has(fields ...string) *answer {
	a.t.Helper()
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ":")
		equal(a.t, name, strings.Join(a.Header.Values(name), ", "), strings.TrimSpace(value))
	}
	return a
}

// because checks the reason in Cache-Status.
func (a *answer) because(reason string) *answer {
	a.t.Helper()
	_, detail, _ := strings.Cut(a.Header.Get("Cache-Status"), "detail=")
	equal(a.t, "reason", detail, reason)
	return a
}

func decode[T any](a *answer) (value T) {
	a.t.Helper()
	must(a.t, a.err)
	if err := json.Unmarshal([]byte(a.body), &value); err != nil {
		a.t.Fatalf("%v: %d %s", err, a.StatusCode, a.body)
	}
	return value
}

func (l *larder) open(path string, fields ...string) *answer {
	return open(l.t, client, http.MethodGet, l.url+path, nil, fields...)
}

func (l *larder) get(path string, fields ...string) *answer { return l.open(path, fields...).finish() }

func (l *larder) do(method, path, body string, fields ...string) *answer {
	return open(l.t, client, method, l.url+path, strings.NewReader(body), fields...).finish()
}

// admin sends a request to the admin port, with the token if there is one.
func (l *larder) admin(method, path, body string, fields ...string) *answer {
	if l.token != "" {
		fields = append(fields, "Authorization: Bearer "+l.token)
	}
	return open(l.t, client, method, l.adminURL+path, strings.NewReader(body), fields...).finish()
}

// purge returns how many responses a purge reached.
func (l *larder) purge(query string) int {
	l.t.Helper()
	return decode[proxy.PurgeResult](l.admin(http.MethodPost, "/purge?"+query, "").was(200, "")).Purged
}

func (l *larder) stats() proxy.Stats {
	l.t.Helper()
	return decode[proxy.Stats](l.admin(http.MethodGet, "/stats", ""))
}

// expectCounts checks the requests by outcome, written as in "misses=1 hits=2".
// The outcomes that are left out must not have occurred.
func (l *larder) expectCounts(want string) {
	l.t.Helper()
	figures := decode[map[string]json.RawMessage](l.admin(http.MethodGet, "/stats", ""))
	var got []string
	for _, name := range []string{"misses", "collapsed", "hits", "stale", "negative_hits", "passes"} {
		if n := string(figures[name]); n != "0" {
			got = append(got, name+"="+n)
		}
	}
	equal(l.t, "outcomes", strings.Join(got, " "), want)
}

// awaitWaiting waits until exactly n requests are waiting for fills.
func (l *larder) awaitWaiting(n int) {
	l.t.Helper()
	eventually(l.t, fmt.Sprint(n, " waiting requests"), func() bool { return l.stats().Waiting == int64(n) })
}

// later runs a request in the background.
func later(request func() *answer) <-chan *answer {
	c := make(chan *answer, 1)
	go func() { c <- request() }()
	return c
}

// crowd starts n requests at once, and returns a function that waits for them.
func crowd(n int, request func(i int) *answer) func() []*answer {
	answers := make([]*answer, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { answers[i] = request(i) })
	}
	return func() []*answer {
		wg.Wait()
		return answers
	}
}

func dial(t *testing.T, addr string) wire {
	t.Helper()
	c, err := net.Dial("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	must(t, c.SetDeadline(time.Now().Add(patience)))
	return wire{c, bufio.NewReader(c)}
}

// send writes a request on a new connection; see wire.say.
func (l *larder) send(request string) wire {
	l.t.Helper()
	w := dial(l.t, l.addr)
	w.say(request)
	return w
}

// answer reads the next response from a connection.
func (w wire) answer(t *testing.T) *answer {
	t.Helper()
	res, err := http.ReadResponse(w.Reader, nil)
	must(t, err)
	return (&answer{t: t, Response: res}).finish()
}
