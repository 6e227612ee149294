package e2e

import (
	"strings"
	"testing"
)

// Each case has the shape of what its plugin sends, and lists what it must leave.
var pluginRequests = []struct {
	plugin, request string
	fields          []string
	left            string
}{
	{"Varnish", "PURGE /p1", nil, "a/p12 a/blog/p1 b/p1"},
	{"Fastly", "PURGE /", []string{"Surrogate-Key: blog p12"}, "a/p1 b/p1"},
	{"xkey", "PURGE /", []string{"xkey: p1"}, "a/p12"},
	{"xkey", "PURGE /", []string{"xkey-purge: blog, p12"}, "a/p1 b/p1"},
	{"WordPress", "PURGE /p1", []string{"X-Purge-Method: default"}, "a/p12 a/blog/p1 b/p1"},
	{"WordPress", "PURGE /.*", []string{"X-Purge-Method: regex"}, "b/p1"},
	{"WordPress", "PURGE /blog/.*", []string{"X-Purge-Method: regex"}, "a/p1 a/p12 b/p1"},
	{"WordPress", "PURGE /", []string{"X-Purge-Method: tags", "X-Cache-Tags-Pattern: blog|p12"}, "a/p1 b/p1"},
	{"Magento", "PURGE /", []string{"X-Magento-Tags-Pattern: ((^|,)p1(,|$))|((^|,)p2(,|$))"}, "a/p12"},
	{"Magento", "PURGE /", []string{"X-Magento-Tags-Pattern: .*"}, ""},
	{"Magento", "PURGE /", []string{"X-Pool: green"}, ""},
	{"FOSHttpCache", "BAN /", []string{"X-Host: .*", "X-Url: .*", "X-Content-Type: .*", `X-Cache-Tags: (^|,)(p1|a\-b)(,|$)`}, "a/p12"},
	{"FOSHttpCache", "BAN /", []string{"X-Host: ^(b|c)$", "X-Url: ^/p", "X-Content-Type: text/plain"}, "a/p1 a/p12 a/blog/p1"},
	{"FOSHttpCache", "BAN /", []string{"X-Host: .*", "X-Url: .*", "X-Content-Type: image/"}, "a/p1 a/p12 a/blog/p1 b/p1"},
	{"FOSHttpCache", "PURGEKEYS /", []string{"xkey-softpurge: blog p12"}, "a/p1 b/p1"},
	{"FOSHttpCache", "BAN /", []string{"X-Host: ^a$", "X-Url: .*", "X-Content-Type: .*", "X-Cache-Tags: (p1)(,.+)?$"}, "a/p12 b/p1"},
	{"FOSHttpCache", "PURGETAGS /", []string{"X-Cache-Tags: blog,p12"}, "a/p1 b/p1"},
	{"API Platform", "BAN /", []string{`ApiPlatform-Ban-Regex: (p1|2)($|\,)`}, "a/p12"},
	{"Drupal", "BAN /", []string{"Purge-Cache-Tags: p1|p2"}, "a/p12"},
	{"Drupal", "BAN /tags", []string{"Cache-Tags: blog p12"}, "a/p1 b/p1"},
	{"Drupal", "BAN /p*", nil, "a/blog/p1 b/p1"},
	{"Drupal", "BAN /.*", nil, ""},
	{"Drupal", "URIBAN /blog/p1", nil, "a/p1 a/p12 b/p1"},
	{"TYPO3", "BAN /", []string{"Varnish-Ban-All: 1", "Varnish-Ban-TYPO3-Sitename: s"}, ""},
	{"Shopware", "BAN /", []string{"Accept: */*"}, ""},
	{"W3 Total Cache", "PURGE /.*", nil, "b/p1"},
	{"W3 Total Cache", "PURGE /blog/.*", nil, "a/p1 a/p12 b/p1"},
}

func TestPluginsPurgeOnBothPorts(t *testing.T) {
	l, _ := setup(t, taggedAsAsked, "PURGE_ALLOW=127.0.0.1")
	pages := strings.Fields("a/p1 a/p12 a/blog/p1 b/p1")
	l.survivors(pages...)
	for port, send := range map[string]func(method, path, body string, fields ...string) *answer{"admin": l.admin, "traffic": l.do} {
		for _, c := range pluginRequests {
			method, path, _ := strings.Cut(c.request, " ")
			what := strings.Join(append([]string{port, c.plugin, c.request}, c.fields...), ", ")
			equal(t, what+": status", send(method, path, "", append([]string{"Host: a"}, c.fields...)...).StatusCode, 200)
			equal(t, what+": left", l.survivors(pages...), c.left)
		}
		for pattern, cause := range map[string]string{"(": "missing closing", strings.Repeat("a", 17<<10): "longer than", strings.Repeat("a{1000}", 40): "expands"} {
			a := send("PURGE", "/", "", "X-Magento-Tags-Pattern: "+pattern)
			equal(t, "status", a.StatusCode, 400)
			contains(t, "error", a.body, "X-Magento-Tags-Pattern", cause)
		}
	}
	contains(t, "error", l.do("PURGEKEYS", "/", "").body, "takes its tags in")
	l.admin("PURGE", "/p1", "") // its Host is the admin port's, which names no site
	equal(t, "left", l.survivors(pages...), "a/p12 a/blog/p1")
}

func TestPluginsPurgeSoftly(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	for _, field := range []string{"Fastly-Soft-Purge: 1", "xkey-softpurge: page"} {
		l.survivors("a/page")
		l.admin("PURGE", "/page", "", field).was(200, "")
		variants := l.explain("/page").Variants
		if len(variants) != 1 || variants[0].State != "stale" {
			t.Errorf("after %s: %+v", field, variants)
		}
	}
}

func TestTrafficPortPassesPurgeOnUntilSwitchedOn(t *testing.T) {
	l, o := setup(t, cacheable)
	l.get("/page")
	l.do("PURGE", "/.*", "", "X-Purge-Method: regex").was(200, "PASS")
	equal(t, "method at the origin", o.lastRequest().Method, "PURGE")
	l.get("/page").is(200, "HIT", "v1")
}

func TestTrafficPortPurgeNeedsADirectPeerOrTheToken(t *testing.T) {
	l, o := setup(t, cacheable, "PURGE_ALLOW=127.0.0.1", "PURGE_TOKEN=sesame")
	stranger := clientAt(t, "127.0.0.2")
	l.get("/")
	for _, field := range []string{"X-Forwarded-For: 127.0.0.1", "Forwarded: for=192.0.2.1", "X-Real-IP: 192.0.2.1", "Via: 1.1 ingress"} {
		l.do("PURGE", "/", "", field).was(403, "PASS")
	}
	for _, field := range []string{"Accept: */*", "X-Forwarded-For: 127.0.0.1", "X-Purge-Token: guess", "Authorization: Bearer"} {
		open(t, stranger, "PURGE", l.url, nil, field).finish().was(403, "PASS")
	}
	l.get("/").is(200, "HIT", "v1")
	o.expectRequests(1)
	for _, field := range []string{"X-Purge-Token: sesame", "Authorization: Bearer sesame"} {
		open(t, stranger, "PURGE", l.url, nil, field, "Via: 1.1 ingress").finish().was(200, "PASS")
		l.get("/").was(200, "MISS")
	}
}
