package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// samples returns the values in /metrics by name and labels.
func (l *larder) samples() map[string]string {
	values := map[string]string{}
	for line := range strings.Lines(l.admin("GET", "/metrics", "").body) {
		if i := strings.LastIndex(line, " "); line[0] != '#' {
			values[line[:i]] = strings.TrimSpace(line[i:])
		}
	}
	return values
}

func mixedOrigin(c *call) {
	switch {
	case strings.HasPrefix(c.URL.Path, "/private"):
		c.ok("Cache-Control: private")
	case c.URL.Path == "/failing":
		c.reply(500, "")
	default:
		c.ok(fresh)
	}
}

func TestMetricsCountWhatHappenedWithBoundedLabels(t *testing.T) {
	l, _ := setup(t, mixedOrigin, "CACHE_SIZE=8MiB", "NEGATIVE_TTL=1m")
	before := l.samples()
	for _, path := range []string{"/a", "/a", "/a", "/failing", "/failing", "/private1", "/private2"} {
		l.get(path)
	}
	l.purge("url=/a")
	after := l.samples()
	for name, want := range map[string]string{
		`requests_total{outcome="hit"}`: "2", `requests_total{outcome="miss"}`: "2", `requests_total{outcome="negative_hit"}`: "1",
		`not_cached_total{reason="private"}`: "2", `upstream_errors_total{reason="upstream-error"}`: "1",
		`response_bytes_total{source="cache"}`: "4", `upstream_duration_seconds_bucket{le="+Inf"}`: "4",
		`purges_total{source="operator"}`: "1", "purged_entries_total": "1",
		"cache_budget_bytes": "8.388608e+06", "cache_evictions_total": "0", "cache_rejections_total": "0",
	} {
		equal(t, name, after["larder_"+name], want)
	}
	for name := range after {
		if strings.HasPrefix(name, "larder_") && before[name] == "" {
			t.Errorf("traffic added the series %s", name)
		}
	}
	contains(t, "metrics", fmt.Sprint(after), "go_goroutines:", "process_cpu_seconds_total:")
}

func TestPromtoolAcceptsTheMetrics(t *testing.T) {
	promtool := need(t, "promtool", "apt-get install prometheus")
	l, _ := setup(t, mixedOrigin)
	l.get("/")
	l.get("/private")
	text := l.admin("GET", "/metrics", "").body
	// Status 3 is for text that parses but draws advice. The library's go_ and
	// process_ series do; Larder's own must not.
	advice := shell(t, fmt.Sprintf("%s check metrics <%s 2>&1 || test $? = 3", promtool, tempFile(t, "metrics", text)))
	lacks(t, "promtool's advice", advice, "larder_", "error")
}

func TestHistogramQuantileReadsTheLatencies(t *testing.T) {
	promtool := need(t, "promtool", "apt-get install prometheus")
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok("Cache-Control: max-age=3600") }, stoppedClock())
	slow := later(func() *answer { return l.get("/") })
	o.awaitRequests(1)
	l.advance(11 * time.Second) // into the bucket from 10 s to 30 s
	g.open()
	receive(t, slow).was(200, "MISS")
	eventually(t, "the request to be timed", func() bool { return l.samples()[`larder_request_duration_seconds_count{outcome="miss"}`] == "1" })

	var test strings.Builder
	test.WriteString("tests:\n- interval: 1m\n  input_series:\n")
	for name, value := range l.samples() {
		if strings.HasPrefix(name, "larder_") {
			fmt.Fprintf(&test, "  - {series: %q, values: %q}\n", name, value)
		}
	}
	test.WriteString("  promql_expr_test:\n")
	for _, series := range []string{`larder_request_duration_seconds_bucket{outcome="miss"}`, "larder_upstream_duration_seconds_bucket"} {
		fmt.Fprintf(&test, "  - {expr: 'histogram_quantile(0.5, sum by (le) (%s))', exp_samples: [{labels: '{}', value: 20}]}\n", series)
	}
	contains(t, "promtool", shell(t, promtool+" test rules "+tempFile(t, "test.yml", test.String())), "SUCCESS")
}

func TestAccessLogHasOutcomesAndNoCredentials(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Set-Cookie: session=secret1") }, "ACCESS_LOG=true", "LOG_LEVEL=debug", "PURGE_TOKEN=secret2")
	l.get("/account?key=secret3", "Authorization: Bearer secret4", "Cookie: id=secret5", "Proxy-Authorization: Basic secret6", "Referer: /?secret7")
	l.get("/login?key=secret8")
	l.do("PURGE", "/purged", "", "X-Purge-Token: secret2")
	l.send("GET http://user:secret9@site/absolute HTTP/1.1\nHost: site\n\n").answer(t)
	contains(t, "line", l.awaitOutput(`"path":"/login"`), `"method":"GET"`, `"status":200`, `"bytes":2`, `"outcome":"pass"`, `"reason":"set-cookie"`)
	l.stop()
	equal(t, "lines", strings.Count(l.output.String(), `"message":"request"`), 4)
	lacks(t, "log", l.output.String(), "secret")
}

func TestAccessLogIsOffByDefault(t *testing.T) {
	l, _ := setup(t, cacheable)
	l.get("/page")
	l.stop()
	lacks(t, "log", l.output.String(), "/page")
}
