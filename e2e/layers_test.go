package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

// membersArea answers as Next.js does for a prerendered page behind middleware.
func membersArea(c *call) {
	if c.cookieValue("session") == "" && c.Header.Get("Authorization") == "" {
		c.reply(http.StatusTemporaryRedirect, "sign in", "Location: /login")
		return
	}
	c.reply(200, "members only", "Cache-Control: s-maxage=31536000", htmlPage)
}

func TestNoRuleDropsTheProfilesSafeguards(t *testing.T) {
	for name, rule := range map[string]string{
		"a header":             "- response_headers: {set: {Strict-Transport-Security: max-age=60}}",
		"the same application": "- upstream: SAME",
		"another application":  "- upstream: OTHER",
		"a lifetime":           "- {ttl: 1h, max_ttl: 1h}",
		"a key":                "- key: {headers: X-Tenant, cookies: lang, drop_query: ref, ignore_cookies: notice}",
		"no bypass":            "- bypass: false",
		"two rules":            "- {match: {host: site}, upstream: OTHER, continue: true}\n- {bypass: false, default_ttl: 1m}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			same, other := newOrigin(t, membersArea), newOrigin(t, membersArea)
			l := start(t, same.URL, "PROFILE=nextjs", rules(t, strings.NewReplacer("SAME", same.URL, "OTHER", other.URL).Replace(rule)))
			for _, path := range []string{"/members", "/api/me"} {
				for _, credential := range []string{"Cookie: session=ann", "Authorization: Basic YW5u", "Cookie: session=ann; __prerender_bypass=1"} {
					equal(t, "the member's page", l.get(path, site, credential).body, "members only")
					equal(t, "the stranger's page", l.get(path, site).body, "sign in")
				}
			}
			l.get("/_next/static/a.js", site, "Cookie: session=ann")
			equal(t, "the stranger's file", l.get("/_next/static/a.js", site).body, "sign in")
		})
	}
}

func TestEachHostHasItsOwnProfile(t *testing.T) {
	t.Parallel()
	page := func(c *call) { c.ok(htmlPage) }
	blog, shop := newOrigin(t, page), newOrigin(t, page)
	l := start(t, newOrigin(t, page).URL, "PROFILE=wordpress", rules(t, fmt.Sprintf(`
- {match: {host: blog.test}, upstream: %s, profile: wordpress}
- {match: {host: shop.test}, upstream: %s}
- {match: {host: plain.test}, profile: none}`, blog.URL, shop.URL)))
	const signedIn = "Cookie: wordpress_logged_in_1=ann"
	for _, host := range []string{"Host: main.test", "Host: blog.test"} {
		l.get("/?utm_source=a", host).was(200, "MISS")
		l.get("/", host).was(200, "HIT")
		l.get("/", host, signedIn).because("bypass-cookie")
	}
	// Another application gets the profile's safeguards, but not its lifetime.
	l.get("/", "Host: shop.test").because("no-freshness")
	l.get("/", "Host: shop.test", signedIn).because("bypass-cookie")
	l.get("/wp-admin/", "Host: shop.test").because("rule-bypass")
	l.get("/wp-admin/", "Host: plain.test").because("no-freshness")
}

func TestAProfileGivesAPostNeitherALifetimeNorFewerCookies(t *testing.T) {
	l, o := setup(t, report, "PROFILE=wordpress", "DEFAULT_TTL=1m", rules(t, `
- {ttl: 1h, continue: true}
- {match: {path: /graphql}, key: {body: 1KiB}}
- {match: {path: /search}, key: {body: 1KiB}, default_ttl: 1m}`))
	for range 2 {
		l.do("POST", "/graphql", "mutation").was(200, "PASS")
		l.do("POST", "/graphql?utm_source=a", " mutation", "Cookie: token=1").is(200, "PASS", "/graphql?utm_source=a token=1 mutation")
	}
	o.expectRequests(4)
	l.do("POST", "/search", "jam").was(200, "MISS")
	l.do("POST", "/search", "jam").was(200, "HIT")
	l.do("POST", "/search", "jam", "Cookie: wordpress_logged_in_1=ann").because("bypass-cookie")
}

func TestFragmentsTakeTheLayersOfTheirOwnURL(t *testing.T) {
	l, _ := setup(t, documents(map[string][]string{
		"/":       {include("/api/me"), forAnyone, hasESI},
		"/odd":    {include("/api%2fme"), forAnyone, hasESI},
		"/api/me": {"me", forAnyone},
	}, notFound), "PROFILE=nextjs", rules(t, "- {match: {path: [/, /odd]}, esi: true}"))
	l.get("/").is(200, "MISS", "me")
	equal(t, "status", l.get("/odd").StatusCode, http.StatusBadGateway)
	contains(t, "log", l.awaitOutput("an ESI include failed"), "ambiguous")
	equal(t, "bypassed fragments", l.stats().NotCached["rule-bypass"].Count, 1)
}

// editable is a rules file that a test changes while Larder runs.
type editable struct {
	t       *testing.T
	path    string
	reloads int
}

func newEditable(t *testing.T, text string) *editable {
	return &editable{t: t, path: tempFile(t, "rules.yaml", text)}
}

func (e *editable) setting() string { return "RULES=" + e.path }

// change replaces the file, and waits until Larder has read it. That shows by a last rule that it
// adds, so the others must not match every path.
func (e *editable) change(l *larder, text string) {
	e.t.Helper()
	e.reloads++
	marker := fmt.Sprint("edit-", e.reloads)
	text += "\n- {match: {path: /" + marker + "}, bypass: true, response_headers: {set: {X-Edit: " + marker + "}}}"
	must(e.t, os.WriteFile(e.path+".new", []byte(text), 0o600))
	must(e.t, os.Rename(e.path+".new", e.path))
	l.signal(syscall.SIGHUP)
	eventually(e.t, "the new rules", func() bool { return l.get("/"+marker).Header.Get("X-Edit") == marker })
}

func TestOnlyWhatShapesAResponseSeparatesEntries(t *testing.T) {
	const rule = "rules:\n- {match: {path: /a%s}, key: {cookies: lang%s}%s}"
	for edit, keeps := range map[[3]string]bool{
		{"", "", ", name: pages"}:                               true,
		{"*, host: site, method: GET", "", ""}:                  true,
		{"", "", ", response_headers: {set: {X-A: b}}"}:         true,
		{"", "", ", stale_if_error: 1h, max_ttl: 1h"}:           true,
		{"", ", sort_query: true, drop_query: ref", ""}:         true,
		{"", "", ", invalidate: false, set_cookie: bypass"}:     true,
		{", headers: Accept-Language", "", ""}:                  false,
		{"", ", headers: X-Tenant", ""}:                         false,
		{"", ", ignore_cookies: notice", ""}:                    false,
		{"", "", ", bypass_cookies: session"}:                   false,
		{"", "", ", request_headers: {set: {X-Role: visitor}}"}: false,
		{"", "", ", override_private: true"}:                    false,
		{"", "", ", set_cookie: strip"}:                         false,
		{"", "", ", esi: true"}:                                 false,
		{"", "", ", profile: drupal"}:                           false,
	} {
		t.Run(strings.Join(edit[:], ""), func(t *testing.T) {
			file := newEditable(t, fmt.Sprintf(rule, "", "", ""))
			l, _ := setup(t, cacheable, file.setting())
			l.get("/a", site, "Accept-Language: en").was(200, "MISS")
			file.change(l, fmt.Sprintf(rule, edit[0], edit[1], edit[2]))
			equal(t, "kept", l.get("/a", site, "Accept-Language: en").body == "v1", keeps)
		})
	}
}

func TestLifetimesFollowThePresentRule(t *testing.T) {
	const rule = "rules:\n- {match: {path: /a*}, %s}"
	file := newEditable(t, fmt.Sprintf(rule, "ttl: 1h"))
	l, _ := setup(t, func(c *call) { c.ok(c.Header.Values("X-Reply")...) }, file.setting(), stoppedClock())
	l.get("/a/silent").is(200, "MISS", "v1")
	l.get("/a/stated", replyFresh).is(200, "MISS", "v1")
	l.advance(30 * time.Second)

	file.change(l, fmt.Sprintf(rule, "ttl: 2h"))
	equal(t, "the explained lifetime", decode[proxy.Explanation](l.admin("GET", "/explain?url=/a/silent", "")).Variants[0].TTLSeconds, 7170)
	l.get("/a/silent").has("Cache-Status: larder; hit; ttl=7170")

	file.change(l, fmt.Sprintf(rule, "name: nothing"))
	l.get("/a/stated").has("Cache-Status: larder; hit; ttl=30")
	l.get("/a/silent").is(200, "PASS", "v2") // Only the rule gave it a lifetime.

	l.purge("url=/a/stated&soft=true")
	file.change(l, fmt.Sprintf(rule, "ttl: 1h"))
	l.get("/a/stated").is(200, "MISS", "v2") // No lifetime undoes a purge.
}

func TestRequestsCollapseAsSoonAsARuleMakesThemCacheable(t *testing.T) {
	g, file := make(gate), newEditable(t, "rules: []")
	l, o := setup(t, func(c *call) {
		if c.URL.Path == "/a" && c.n > 1 {
			c.hold(g)
		}
		c.ok()
	}, file.setting())
	l.get("/a").because("no-freshness")
	file.change(l, "rules:\n- {match: {path: /a}, ttl: 1h}")
	before, answers := o.requests(), crowd(10, func(int) *answer { return l.get("/a") })
	l.awaitWaiting(10)
	g.open()
	answers()
	o.expectRequests(before + 1)
}

func TestSlicesFollowThePresentRule(t *testing.T) {
	const rule = "rules:\n- {match: {path: /}, ttl: %s}"
	f, file := &film{size: 5 << 20}, newEditable(t, fmt.Sprintf(rule, "1h"))
	l, o := setup(t, f.serve, file.setting())
	f.download(l).was(200, "MISS")
	file.change(l, fmt.Sprintf(rule, "3h"))
	before := o.requests()
	l.advance(90 * time.Minute)
	f.download(l).was(200, "HIT")
	o.expectRequests(before)
}

func TestRoutineChangesKeepTheDiskAndTheSnapshot(t *testing.T) {
	for _, place := range []string{"DISK_SIZE=64MiB DISK_DIR=", "SNAPSHOT_DIR="} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			forLong := func(c *call) { c.ok("Cache-Control: max-age=3600") }
			a, b := newOrigin(t, forLong), newOrigin(t, forLong)
			kept := strings.Fields(place + t.TempDir())
			run := func(upstream, want string, settings ...string) {
				t.Helper()
				l := start(t, upstream, append(settings, kept...)...)
				if want == "HIT" && len(kept) == 1 {
					l.awaitOutput("snapshot loaded")
				} else if len(kept) > 1 {
					eventually(t, "the disk", func() bool { return l.stats().Disk.State == "ready" })
				}
				l.get("/a", site).was(200, want)
				l.stop()
			}
			run(a.URL, "MISS")
			run(b.URL+","+a.URL, "HIT")
			run(strings.Replace(b.URL, "http://127.0.0.1", "LOCALHOST", 1), "HIT", "STALE_IF_ERROR=1h", "STALE_WHILE_REVALIDATE=1m", "DEFAULT_TTL=1m", "MAX_TTL=1h")
			run(b.URL, "HIT", rules(t, "- response_headers: {set: {X-A: b}}"))
			run(a.URL, "MISS") // It has no address in common with the last.
			run(a.URL, "MISS", "SET_COOKIE=strip")
		})
	}
}

func TestReplicasWithOtherLifetimesShareAndKeepTheirOwn(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		o := newOrigin(t, func(c *call) { c.ok() })
		long := startMember(o, f.next(false), rules(t, "- ttl: 1h"), stoppedClock())
		short := startMember(o, f.next(false), rules(t, "- {ttl: 1m, response_headers: {set: {X-A: b}}}"), stoppedClock())
		for _, l := range []*larder{long, short} {
			eventually(t, "two members", func() bool { return l.stats().Fleet.MemberCount == 2 })
		}
		for i := range 8 { // so that each replica owns some
			path := fmt.Sprint("/", i)
			long.get(path, site).is(200, "MISS", "v1")
			f.awaitShared()
			hit := short.get(path, site).is(200, "HIT", "v1").has("X-A: b")
			contains(t, "Cache-Status", hit.Header.Get("Cache-Status"), "ttl=60")
			contains(t, "Cache-Status", long.get(path, site).Header.Get("Cache-Status"), "ttl=3600")
		}
	})
}
