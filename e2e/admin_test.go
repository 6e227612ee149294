package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

func (l *larder) explain(address string) proxy.Explanation {
	l.t.Helper()
	return decode[proxy.Explanation](l.admin("GET", "/explain?url="+url.QueryEscape(address), "").was(200, ""))
}

// clientAt returns a client that connects from another loopback address.
func clientAt(t *testing.T, ip string) *http.Client {
	t.Helper()
	probe, err := net.Listen("tcp", ip+":0")
	if err != nil {
		t.Skipf("this system has no address %s: %v", ip, err)
	}
	must(t, probe.Close())
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}
	return newClient(&http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true})
}

// fails checks for a JSON error that names its cause.
func (a *answer) fails(status int, cause string) {
	a.t.Helper()
	contains(a.t, "error", decode[struct{ Error string }](a.was(status, "").has("Content-Type: application/json")).Error, cause)
}

var (
	openRoutes    = []string{"GET /healthz", "GET /readyz", "GET /metrics", "GET /dashboard/style.css"}
	guardedRoutes = []string{
		"GET /stats", "GET /config", "GET /entries", "GET /explain?url=/", "GET /debug/pprof/cmdline",
		"POST /purge?all=true", "PURGE /page", "POST /drain",
	}
)

// askAdmin sends a request written as "METHOD /path", with no token of its own.
func (l *larder) askAdmin(c *http.Client, request string, fields ...string) *answer {
	method, path, _ := strings.Cut(request, " ")
	return open(l.t, c, method, l.adminURL+path, nil, fields...).finish()
}

func TestAdminToken(t *testing.T) {
	for name, setting := range map[string]string{"variable": "ADMIN_TOKEN=sesame", "file": "ADMIN_TOKEN_FILE=" + tempFile(t, "token", "sesame\n")} {
		t.Run(name, func(t *testing.T) {
			l, _ := setup(t, cacheable, setting, "PPROF=true")
			stranger := clientAt(t, "127.0.0.2")
			for _, route := range append(openRoutes, "GET /") {
				l.askAdmin(stranger, route).was(200, "")
			}
			for _, route := range guardedRoutes {
				for _, field := range []string{"Accept: */*", "Authorization: Bearer sesam", "Authorization: Basic sesame"} {
					l.askAdmin(client, route, field).has(`WWW-Authenticate: Bearer realm="larder"`).fails(401, "token")
				}
				l.askAdmin(stranger, route, "Authorization: Bearer sesame", "Host: larder.example").was(200, "")
			}
		})
	}
}

func TestAdminWithoutATokenAnswersOnlyOnLoopback(t *testing.T) {
	l, _ := setup(t, cacheable, "PPROF=true")
	stranger := clientAt(t, "127.0.0.2")
	for _, route := range openRoutes {
		l.askAdmin(stranger, route, "Host: larder.example").was(200, "")
	}
	for _, route := range append(guardedRoutes, "GET /") {
		l.askAdmin(stranger, route, "X-Forwarded-For: 127.0.0.1").fails(403, "set LARDER_ADMIN_TOKEN")
		l.askAdmin(client, route, "Host: rebound.example", "Origin: http://rebound.example").fails(403, "set LARDER_ADMIN_TOKEN")
		for _, host := range []string{"localhost:9090", "127.0.0.1", "[::1]:9090"} {
			l.askAdmin(client, route, "Host: "+host).was(200, "")
		}
	}
	l.askAdmin(client, "GET /readyz").fails(503, "draining")
	l.askAdmin(client, "GET /healthz").was(200, "")
}

func TestAdminRefusesCrossSiteRequests(t *testing.T) {
	for _, setting := range []string{"", "ADMIN_TOKEN=sesame"} {
		t.Run(setting, func(t *testing.T) {
			l, _ := setup(t, cacheable, setting)
			for _, field := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://other.example", "Origin: null"} {
				for _, route := range guardedRoutes {
					method, path, _ := strings.Cut(route, " ")
					l.admin(method, path, "", field).fails(403, "another site")
				}
				policy := l.admin("GET", "/", "", field).was(200, "").Header.Get("Content-Security-Policy")
				contains(t, "policy", policy, "default-src 'none'", "frame-ancestors 'none'")
				lacks(t, "policy", policy, "unsafe", "*")
			}
			equal(t, "purges", l.stats().Purges, 0)
			l.admin("POST", "/purge?all=true", "", "Origin: "+l.adminURL).was(200, "")
		})
	}
}

func TestAdminErrorsNameTheCause(t *testing.T) {
	l, _ := setup(t, cacheable)
	for _, c := range []struct {
		method, path, body string
		status             int
		cause              string
	}{
		{"GET", "/stat", "", 404, `no route "/stat"`},
		{"GET", "/debug/pprof/", "", 404, "LARDER_PPROF"},
		{"GET", "/purge?all=true", "", 405, "takes POST"},
		{"POST", "/purge", "", 400, "nothing to purge"},
		{"POST", "/purge?all=false&soft=true", "", 400, "nothing to purge"},
		{"POST", "/purge?all=please", "", 400, "true or false"},
		{"POST", "/purge?url=/a?b=1&c=2", "", 400, `unknown parameter "c"`},
		{"POST", "/purge?url=example.com/a", "", 400, "must start with"},
		{"POST", "/purge?prefix=", "", 400, "must start with"},
		{"POST", "/purge?tag=", "", 400, "tag is empty"},
		{"POST", "/purge?host=http://a/", "", 400, "not a host name"},
		{"POST", "/purge", `{"tag": 1}`, 400, "list of strings"},
		{"POST", "/purge", `{"tag"`, 400, "not a JSON object"},
		{"GET", "/explain", "", 400, "give one url"},
		{"GET", "/entries?limit=0", "", 400, "from 1 to 1000"},
		{"GET", "/entries?cursor=!", "", 400, "cursor"},
	} {
		l.admin(c.method, c.path, c.body).fails(c.status, c.cause)
	}
	equal(t, "purges", l.stats().Purges, 0)
}

func TestConfigShowsSettingsWithoutSecrets(t *testing.T) {
	l, _ := setup(t, cacheable, "ADMIN_TOKEN_FILE="+tempFile(t, "token", "sesame"), "PURGE_TOKEN=swordfish", "SET_COOKIE=strip")
	l.token = "sesame"
	a := l.admin("GET", "/config", "").was(200, "")
	equal(t, "setting", decode[map[string]string](a)["LARDER_SET_COOKIE"], "strip")
	lacks(t, "settings and log", a.body+l.output.String(), "sesame", "swordfish")
}

func TestExplainTouchesNeitherUpstreamNorCounters(t *testing.T) {
	l, o := setup(t, func(c *call) {
		if c.URL.Path == "/login" {
			c.ok(fresh, "Set-Cookie: session=1")
			return
		}
		c.ok("Cache-Control: max-age=5, s-maxage=600", "Vary: X-Theme", "Cache-Tag: a, b")
	})
	l.get("/page", "Host: site", "X-Theme: dark")
	l.get("/page", "Host: site", "X-Theme: light")
	l.get("/login")
	l.advance(100 * time.Second)

	e := l.explain("http://SITE/page")
	equal(t, "key", e.Key, "http://site/page")
	if !e.Cached || len(e.Variants) != 2 {
		t.Fatalf("got %+v", e)
	}
	v := e.Variants[0]
	contains(t, "variant", v.Variant, "dark")
	equal(t, "description", fmt.Sprintln(v.State, v.TTLSource, v.Tags, v.BodyBytes), "fresh s-maxage [a b] 2\n")
	if v.AgeSeconds < 100 || v.AgeSeconds+v.TTLSeconds != 600 {
		t.Errorf("age %d s with %d s left", v.AgeSeconds, v.TTLSeconds)
	}
	contains(t, "summary", l.explain("/login").Summary, "set-cookie", "LARDER_SET_COOKIE=strip")
	contains(t, "summary", l.explain("/never").Summary, "Nothing is stored")
	o.expectRequests(3)
	l.expectCounts("misses=2 passes=1")
}

func TestEntriesAreFilteredAndPaged(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	l.survivors("a/x/1", "a/x/2", "a/x/3", "a/y/1", "b/x/1")
	for filter, want := range map[string]string{
		"":                 "a/x/1 a/x/2 a/x/3 a/y/1 b/x/1",
		"prefix=/x/":       "a/x/1 a/x/2 a/x/3 b/x/1",
		"prefix=http://b/": "b/x/1",
		"tag=1":            "a/x/1 a/y/1 b/x/1",
		"tag=1&prefix=/y":  "a/y/1",
	} {
		var got []string
		for cursor, more := "", true; more; more = cursor != "" {
			page := decode[proxy.EntryPage](l.admin("GET", "/entries?limit=2&cursor="+cursor+"&"+filter, ""))
			equal(t, "total", page.Total, len(strings.Fields(want)))
			equal(t, "within the limit", len(page.Entries) <= 2, true)
			for _, entry := range page.Entries {
				got = append(got, strings.TrimPrefix(entry.URL, "http://"))
			}
			cursor = page.Next
		}
		equal(t, "entries for "+filter, strings.Join(got, " "), want)
	}
}

func TestStatsShowSavingsLatencyAndReasons(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		if c.URL.Path == "/page" {
			c.reply(200, noise(1000), fresh)
			return
		}
		c.ok("Cache-Control: private")
	})
	for range 4 {
		l.get("/page")
	}
	for i := range 20 {
		l.get(fmt.Sprintf("/private/%d?secret", i))
	}
	eventually(t, "3000 bytes saved", func() bool { return l.stats().BytesSaved == 3000 })
	s := l.stats()
	equal(t, "hit ratio", s.HitRatio, 0.75)
	if u := s.Upstream; u.Requests != 21 || !slices.IsSorted([]float64{0.001, u.LatencyP50, u.LatencyP90, u.LatencyP99}) {
		t.Errorf("upstream = %+v", u)
	}
	private := s.NotCached["private"]
	equal(t, "count", private.Count, 20)
	equal(t, "sample", strings.Join(private.Paths, " "), "/private/15 /private/16 /private/17 /private/18 /private/19")
	contains(t, "remedy", private.Remedy, "Cache-Control")
}
