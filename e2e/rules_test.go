package e2e

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

func rules(t *testing.T, yaml string) string {
	t.Helper()
	return "RULES=" + tempFile(t, "rules.yaml", "rules:\n"+yaml)
}

// report answers with what the origin was asked, and the fields in X-Reply.
func report(c *call) {
	body, _ := io.ReadAll(c.Body)
	c.reply(200, strings.TrimSpace(c.RequestURI+" "+c.Header.Get("Cookie")+string(body)), c.Header.Values("X-Reply")...)
}

const replyFresh = "X-Reply: " + fresh

func TestRulesMatchOnHostPathAndMethod(t *testing.T) {
	api := newOrigin(t, named("api"))
	l, _ := setup(t, cacheable, rules(t, `
- match: {host: "*.api.test", path: /v1/*, method: [get, POST]}
  upstream: `+api.URL+`
- match: {path: [/admin, /admin/*, "*.php"], method: "*"}
  bypass: true
- bypass_cookies: [session, "logged_in_*"]
`))
	l.get("/v1/x", "Host: EU.api.test:8080").is(200, "PASS", "api")
	l.do("POST", "/v1/x", "x", "Host: eu.api.test").is(200, "PASS", "api")
	l.do("DELETE", "/v1/x", "", "Host: eu.api.test").is(200, "PASS", "v1")
	l.get("/v1/y", "Host: api.test").is(200, "MISS", "v1")
	for _, path := range []string{"/admin", "/admin/a/b?c", "/x/index.php"} {
		l.get(path).was(200, "PASS").because("rule-bypass")
	}
	contains(t, "explanation", l.admin("GET", "/explain?url=/admin/x", "").body, `"reason": "rule-bypass"`)
	contains(t, "explanation", l.admin("GET", "/explain?url=/other", "").body, "bypass_cookies")
	l.get("/administration").was(200, "MISS")
	l.get("/administration", "Cookie: a=1; logged_in_42=x").was(200, "PASS").because("bypass-cookie")
	l.get("/administration", "Cookie: not_session=1").was(200, "HIT")
}

func TestRuleLifetimes(t *testing.T) {
	l, o := setup(t, report, stoppedClock(), rules(t, `
- match: {path: /forced}
  ttl: 1h
  override_private: true
- match: {path: /fallback}
  default_ttl: 90
- ttl: 10m
  stale_if_error: 1d
  negative_ttl: 0
`))
	ttl := func(a *answer) string { return a.Header.Get("Cache-Status") }
	contains(t, "status", ttl(l.get("/a", replyFresh)), "ttl=600")
	contains(t, "status", ttl(l.get("/fallback")), "ttl=90")
	contains(t, "explanation", l.admin("GET", "/explain?url=/fallback", "").body, "by the rule's default_ttl")
	contains(t, "status", ttl(l.get("/fallback?own", replyFresh)), "ttl=60")
	l.get("/b", "X-Reply: Cache-Control: private").because("private")
	l.get("/c", "X-Reply: Cache-Control: no-store").because("no-store")
	l.get("/d", "Cookie: id=1").because("cookie") // a rule's ttl does not make a user's page public
	l.get("/e", "Cookie: id=1", "X-Reply: Cache-Control: max-age=600, s-maxage=0").because("cookie")
	l.get("/forced", "X-Reply: Cache-Control: private").was(200, "MISS")
	l.get("/forced").was(200, "HIT")
	l.get("/forced", "Cookie: id=1", "X-Reply: Cache-Control: private").was(200, "PASS")
	o.stop()
	l.advance(10 * time.Hour)
	l.get("/a").was(200, "STALE")
	l.get("/e").was(502, "MISS")
	l.get("/e").was(502, "MISS")
}

func TestWhatIsLeftOutOfTheKeyIsNotSentOnAFill(t *testing.T) {
	l, _ := setup(t, report, "DEFAULT_TTL=1m", rules(t, `
- match: {path: /kept}
  key: {keep_query: [id]}
- key:
    drop_query: [utm_*, fbclid]
    sort_query: true
    headers: [X-Device]
    cookies: [lang]
    ignore_cookies: [_ga*]
`))
	l.get("/?b=2&utm_source=x&a=1&b=1", "Cookie: _ga_1=x; lang=de").is(200, "MISS", "/?a=1&b=2&b=1 lang=de")
	l.get("/?a=1&b=2&b=1&fbclid=y", "Cookie: lang=de; _ga=y").was(200, "HIT")
	l.get("/?a=1&b=1&b=2", "Cookie: lang=de").was(200, "MISS")
	l.get("/?a=1&b=2&b=1", "Cookie: lang=en").was(200, "MISS")
	l.get("/?a=1&b=2&b=1", "Cookie: lang=de", "X-Device: phone").was(200, "MISS")
	l.get("/kept?x=1&id=7").is(200, "MISS", "/kept?id=7")
	equal(t, "purged", l.purge("url=/%3Futm_medium=z%26b=2%26b=1%26a=1"), 3)

	// A personal page is fetched once, as a link may work only once, unless the
	// rule has dropped what it does not name. Later requests pass as they came.
	l.get("/me?utm_source=x", "Cookie: _ga=1; session=2").is(200, "PASS", "/me session=2")
	l.get("/me?utm_source=x", "Cookie: _ga=1; session=2").is(200, "PASS", "/me?utm_source=x _ga=1; session=2")
	l.get("/kept?token=1", "X-Reply: Cache-Control: private").is(200, "PASS", "/kept?token=1")
}

func TestQueriesAreCachedByTheirBody(t *testing.T) {
	l, o := setup(t, report, rules(t, `
- match: {path: /graphql}
  key: {body: 1KiB}
`))
	for _, method := range []string{"POST", "QUERY"} {
		l.do(method, "/graphql", "{a}", replyFresh).is(200, "MISS", "/graphql {a}")
		l.do(method, "/graphql", "{b}", replyFresh).is(200, "MISS", "/graphql {b}")
		l.do(method, "/graphql", "{a}").is(200, "HIT", "/graphql {a}")
	}
	l.do("POST", "/graphql", "{a}", "Content-Type: other/type").was(200, "PASS")
	l.get("/graphql").was(200, "PASS")
	l.do("POST", "/elsewhere", "{a}", replyFresh).was(200, "PASS").because("method")

	before, large := o.requests(), strings.Repeat("x", 5000)
	for range 2 {
		l.do("POST", "/graphql", "mutation", "X-Reply: Cache-Control: no-store").is(200, "PASS", "/graphql mutation")
	}
	l.do("POST", "/graphql", large, replyFresh).is(200, "PASS", "/graphql "+large).because("request-body")
	open(t, client, "POST", l.url+"/graphql", io.MultiReader(strings.NewReader(large))).finish().is(200, "PASS", "/graphql "+large)
	o.expectRequests(before + 4) // none was sent twice
	l.do("POST", "/graphql", "{a}").was(200, "HIT")
	equal(t, "purged", l.purge("url=/graphql"), 4)
}

func TestRulesReloadWithoutDroppingAConnection(t *testing.T) {
	const kept = "rules:\n- match: {path: /kept}\n  ttl: 1h\n"
	path := tempFile(t, "rules.yaml", kept+"- ttl: 1h\n")
	l, _ := setup(t, func(c *call) { c.ok() }, "RULES="+path, stoppedClock())
	w := dial(t, l.addr)
	get := func(path string) *answer {
		w.say("GET " + path + " HTTP/1.1\nHost: a\n\n")
		return w.answer(t)
	}
	get("/kept").was(200, "MISS")
	get("/changed").was(200, "MISS")

	must(t, os.WriteFile(path, []byte(kept+"- ttl: 2h\n"), 0o600))
	l.awaitOutput("reloaded the rules")
	get("/kept").was(200, "HIT")
	get("/changed").is(200, "HIT", "v1").has("Cache-Status: larder; hit; ttl=7200")

	must(t, os.WriteFile(path, []byte(kept+"- tll: 3h\n"), 0o600))
	l.signal(syscall.SIGHUP)
	contains(t, "log", l.awaitOutput("keeping the old rules"), `line 4: unknown key \"tll\"`)
	get("/changed").is(200, "HIT", "v1").has("Cache-Status: larder; hit; ttl=7200")
}

func TestCheckValidatesSettingsAndRules(t *testing.T) {
	t.Parallel()
	stdout, _, code := command(t, environ("UPSTREAM=app:80", "CACHE_SIZE=64Mi", rules(t, "- ttl: 1h\n")), "check")
	equal(t, "result", fmt.Sprint(code, " ", stdout), "0 The settings are valid: a cache of 64MiB in front of http://app:80; rules: 1.\n")
	options := append(newCertificate(t).settings(), "UPSTREAM=app:80", "DISK_DIR=/a", "DISK_SIZE=1Gi", "NAMESPACE=n", "REDIS_URL=redis://:hunter2@r")
	stdout, _, _ = command(t, environ(options...), "check")
	contains(t, "result with options", stdout, "rules: 0.\nDisk: 1GiB in /a\nTLS: 127.0.0.1:0\nRedis: redis://r:6379\n")
	_, stderr, code := command(t, environ("UPSTREAM=app:80", rules(t, "- ttl: 1h\n- ttl: soon\n")), "check")
	equal(t, "exit code", code, 2)
	contains(t, "message", stderr, "LARDER_RULES=", `line 3: "soon": not a duration`)
}

func TestUnsafeRequestInvalidatesOnlyUnderItsOwnRule(t *testing.T) {
	l, _ := setup(t, cacheable, "RULES="+tempFile(t, "rules.yaml",
		"rules:\n- match: {path: /shop}\n  key: {drop_query: utm_*}\n- match: {method: GET}\n  key: {keep_query: page}\n"))
	for path, after := range map[string]string{"/": "HIT", "/shop": "MISS"} {
		l.get(path).was(200, "MISS")
		l.do("POST", path+"?utm_source=ajax", "").was(200, "PASS")
		l.get(path).was(200, after)
	}
}

func TestMaxTTLCapsALifetimeAndKeepsStaleIfError(t *testing.T) {
	const year = "X-Reply: Cache-Control: s-maxage=31536000, stale-while-revalidate=31536000"
	l, o := setup(t, taggedByReply, "MAX_TTL=100", rules(t, `
- {match: {path: /short}, max_ttl: 10}
- {match: {path: /uncapped}, max_ttl: 0}
`))
	for _, path := range []string{"/", "/short", "/uncapped"} {
		l.get(path, year).is(200, "MISS", "v1").has(strings.TrimPrefix(year, "X-Reply: "))
	}
	l.get("/aged", "X-Reply: Cache-Control: max-age=9000", "X-Reply: Age: 500").was(200, "MISS")
	contains(t, "explanation", l.admin("GET", "/explain?url=/short", "").body, "the rule's max_ttl")
	l.advance(25 * time.Second)
	l.get("/short", year).is(200, "MISS", "v2")
	l.get("/").is(200, "HIT", "v1")
	l.get("/aged").is(200, "HIT", "v1")
	o.stop()
	l.advance(200 * time.Second)
	l.get("/").is(200, "STALE", "v1").because("stale-if-error")
	l.get("/uncapped").is(200, "HIT", "v1")
	l.advance(300 * time.Second)
	equal(t, "status past stale-if-error", l.get("/").StatusCode, 502)
}

func taggedByReply(c *call) { c.ok(c.Header.Values("X-Reply")...) }

func TestRuleStopsInvalidationAndStripsCookies(t *testing.T) {
	l, _ := setup(t, taggedByReply, rules(t, `- {match: {path: /kept*}, invalidate: false, set_cookie: strip}`))
	l.get("/kept", replyFresh, "X-Reply: Set-Cookie: a=1").was(200, "MISS").has("Set-Cookie: a=1")
	l.get("/other", replyFresh, "X-Reply: Set-Cookie: a=1").was(200, "PASS")
	l.get("/other", replyFresh).was(200, "MISS")
	l.do("POST", "/kept", "x", "X-Reply: Location: /other").was(200, "PASS")
	l.get("/kept").was(200, "HIT").has("Set-Cookie:")
	l.get("/other").was(200, "HIT")
	l.do("POST", "/other", "x").was(200, "PASS")
	l.get("/other", replyFresh).was(200, "MISS")
}

func TestCheckWarnsOfHiddenRules(t *testing.T) {
	t.Parallel()
	stdout, stderr, code := command(t, environ("UPSTREAM=:3000", "PROFILE=wordpress", rules(t, "- {name: all, ttl: 1m}\n- match: {path: /a}")), "check")
	equal(t, "exit code", code, 0)
	contains(t, "output", stdout, "The settings are valid")
	contains(t, "warnings", stderr, `the rule at line 3 never applies: the rule "all" at line 2 comes first`)
	lacks(t, "warnings", stderr, "of the profile") // A user's rule lies over the profile's, and hides none.
}

func TestAPrintedProfileIsARulesFile(t *testing.T) {
	t.Parallel()
	text, _, code := command(t, nil, "profile", "wordpress")
	equal(t, "exit code", code, 0)
	copied, stderr, _ := command(t, environ("UPSTREAM=:3000", "RULES="+tempFile(t, "rules.yaml", text)), "check")
	builtIn, _, _ := command(t, environ("UPSTREAM=:3000", "PROFILE=WordPress"), "check")
	equal(t, "check of the copy", copied+stderr, builtIn)
	for _, args := range [][]string{{"profile"}, {"profile", "../config"}} {
		_, stderr, code = command(t, nil, args...)
		equal(t, "exit code", code, 2)
		contains(t, "error", stderr, "drupal, magento, mediawiki, nextjs, symfony, wordpress")
	}
}
