package e2e

import (
	"flag"
	"fmt"
	"os/exec"
	"testing"
)

var released = flag.String("released", "", "the `binary` of an earlier release, whose stored responses must be served; make compat builds it")

const releasedRules = `rules:
- match: {path: /ruled/*}
  ttl: 1h
  key: {drop_query: utm_*, sort_query: true, headers: X-Region, cookies: currency, ignore_cookies: _ga}
- match: {path: /search, method: POST}
  key: {body: 1KiB}
`

// releasedRequests each get a key or a variant in another way.
var releasedRequests = []struct {
	method, target, body string
	fields               []string
}{
	{"GET", "/plain", "", nil},
	{"GET", "/large", "", nil},
	{"GET", "/caf%C3%A9?q=a+b", "", []string{"X-Theme: dark"}},
	{"GET", "/forwarded", "", []string{"X-Forwarded-Host: shop.example", "X-Forwarded-Proto: https", "X-Original-URL: /other"}},
	{"GET", "/ruled/a?z=1&utm_source=mail&a=2", "", []string{"X-Region: eu", "Cookie: _ga=1; currency=EUR"}},
	{"POST", "/search", `{"q":"jam"}`, []string{"Content-Type: application/json"}},
}

func releasedBody(path string) string {
	if path == "/large" {
		return noise(300 << 10)
	}
	return path
}

func setupReleased(t *testing.T) (o *origin, rules string) {
	t.Helper()
	if *released == "" {
		t.Skip("make compat runs this")
	}
	t.Parallel()
	return newOrigin(t, func(c *call) {
		c.reply(200, releasedBody(c.URL.Path), "Cache-Control: max-age=600", "Vary: X-Theme", "Surrogate-Key: all")
	}), "RULES=" + tempFile(t, "rules.yaml", releasedRules)
}

func startReleased(o *origin, settings ...string) *larder {
	return startCommand(o.t, exec.Command(*released), environ(append(settings, "UPSTREAM="+o.URL)...))
}

func (l *larder) expectReleasedRequests(outcome string) (bodies string) {
	l.t.Helper()
	for _, r := range releasedRequests {
		bodies += l.do(r.method, r.target, r.body, append(r.fields, site)...).was(200, outcome).body
	}
	return bodies
}

func TestReleasedSnapshotIsServed(t *testing.T) {
	o, rules := setupReleased(t)
	snapshots := "SNAPSHOT_DIR=" + t.TempDir()
	old := startReleased(o, rules, snapshots)
	want := old.expectReleasedRequests("MISS")
	old.stop()

	l := start(t, o.URL, rules, snapshots)
	contains(t, "log", l.awaitOutput("snapshot loaded"), fmt.Sprintf(`"loaded":%d`, len(releasedRequests)))
	equal(t, "the bodies are the same", l.expectReleasedRequests("HIT") == want, true)
	o.expectRequests(len(releasedRequests))
}

// In a rolling update, each release reads what the other writes.
func TestReleasedReplicaSharesResponsesAndPurges(t *testing.T) {
	o, rules := setupReleased(t)
	redis := startRedis(t)
	settings := []string{rules, "REDIS_URL=redis://" + redis.addr, "NAMESPACE=shop", "REDIS_TIMEOUT=10s"}
	old, current := startReleased(o, settings...).awaitConnected(true), start(t, o.URL, settings...).awaitConnected(true)
	for _, turn := range [][2]*larder{{old, current}, {current, old}} {
		writer, reader := turn[0], turn[1]
		want := writer.expectReleasedRequests("MISS")
		equal(t, "the bodies are the same", reader.expectReleasedRequests("HIT") == want, true)
		writer.purge("tag=all&wait=true")
		equal(t, "entries after the other's purge", reader.stats().Entries, 0)
	}
	o.expectRequests(2 * len(releasedRequests))
}
