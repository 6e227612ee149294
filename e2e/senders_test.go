package e2e

import (
	"strings"
	"testing"
)

func TestPluginsFindTheTagsOfTheirApplications(t *testing.T) {
	l, _ := setup(t, taggedAsAsked, "PURGE_ALLOW=127.0.0.1")
	for _, c := range []struct{ purged, kept, ban string }{
		{"TYPO3-Pid: 1", "TYPO3-Pid: 12", "Varnish-Ban-TYPO3-Pid: 1"},
		{"x-shopware-cache-id: ;a1;c3;", "x-shopware-cache-id: ;a10;c3;", "x-shopware-invalidates: a1"},
		{"Cache-Tags: /books/1,/books", "Cache-Tags: /x/books/1", `ApiPlatform-Ban-Regex: (/books/1)($|\,)`},
		{"X-Cache-Tags: x,city-New York", "X-Cache-Tags: city-New Haven", `X-Cache-Tags: (^|,)(city\-New York)(,|$)`},
	} {
		for _, send := range []func(method, path, body string, fields ...string) *answer{l.admin, l.do} {
			l.purge("all=true")
			name, _, _ := strings.Cut(c.purged, " ")
			l.get("/purged", site, "X-Reply: "+c.purged).has(name)
			l.get("/kept", site, "X-Reply: "+c.kept)
			equal(t, "status", send("BAN", "/", "", "Host: larder", c.ban).StatusCode, 200)
			equal(t, "left by "+c.ban, l.survivors("site/purged", "site/kept"), "site/kept")
		}
	}
}

func TestTagWithASpaceIsPurgedWholeOrByAWord(t *testing.T) {
	l, _ := setup(t, taggedAsAsked)
	for _, tag := range []string{"New+York", "New", "York"} {
		l.get("/", "X-Reply: X-Cache-Tags: New York,x")
		equal(t, "purged by another tag", l.purge("tag=New+Haven"), 0)
		equal(t, "purged by "+tag, l.purge("tag="+tag), 1)
	}
}

func TestW3TotalCachePurgesItsSitemaps(t *testing.T) {
	l, _ := setup(t, taggedAsAsked, "PURGE_ALLOW=127.0.0.1")
	pages := strings.Fields("a/sitemap.xml a/post-sitemap2.xml a/blog/sitemap.xml b/sitemap.xml")
	l.survivors(pages...)
	for _, addr := range []string{l.addr, l.adminAddr} {
		w := dial(t, addr)
		w.say(`PURGE /([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.xml HTTP/1.1` + "\nHost: a\n\n")
		equal(t, "status", w.answer(t).StatusCode, 200)
		equal(t, "left", l.survivors(pages...), "a/blog/sitemap.xml b/sitemap.xml")
	}
}

func TestBanThatCannotBeInterpretedPurgesNothing(t *testing.T) {
	l, _ := setup(t, cacheable, "PURGE_ALLOW=127.0.0.1")
	l.get("/")
	for _, send := range []func(method, path, body string, fields ...string) *answer{l.admin, l.do} {
		for _, field := range []string{"X-Acquia-Purge-Tags: 3f2a", "X-Article: 7", "Cache-Tags: "} {
			a := send("BAN", "/", "", field)
			name, _, _ := strings.Cut(field, ":")
			equal(t, field+": status", a.StatusCode, 400)
			contains(t, "error", a.body, name)
		}
	}
	l.get("/").is(200, "HIT", "v1")
	contains(t, "warning", l.awaitOutput("cannot interpret a plugin's purge"), `"peer":"127.0.0.1"`, "X-Acquia-Purge-Tags")
}

func TestAllowedPeerMayPurgeAsAPluginOnTheAdminPort(t *testing.T) {
	for setting, refusal := range map[string]int{"": 403, "ADMIN_TOKEN=sesame": 401} {
		l := start(t, newOrigin(t, cacheable).URL, "PURGE_ALLOW=127.0.0.2", setting)
		allowed, stranger := clientAt(t, "127.0.0.2"), clientAt(t, "127.0.0.3")
		l.get("/")
		l.askAdmin(stranger, "PURGE /").was(refusal, "")
		for _, field := range []string{"X-Forwarded-For: 127.0.0.2", "Forwarded: for=192.0.2.1", "X_Real_IP: 192.0.2.1", "Via: 1.1 ingress", "Origin: " + l.adminURL} {
			l.askAdmin(allowed, "PURGE /", field).was(refusal, "")
		}
		for _, route := range []string{"POST /purge?all=true", "GET /config", "POST /drain"} {
			l.askAdmin(allowed, route).was(refusal, "")
		}
		l.get("/").is(200, "HIT", "v1")
		l.askAdmin(allowed, "PURGE /", "X-Forwarded-Proto: https").was(200, "")
		l.get("/").is(200, "MISS", "v2")
	}
}

func TestForwardedTagsReachTheClientAndStillPurge(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Surrogate-Key: a b", "X-Cache: inner") }, "FORWARD_TAGS=true")
	l.get("/").was(200, "MISS").has("Surrogate-Key: a b")
	l.get("/").was(200, "HIT").has("Surrogate-Key: a b")
	l.do("POST", "/form", "").was(200, "PASS").has("Surrogate-Key: a b")
	equal(t, "purged", l.purge("tag=b"), 1)
}

func TestSnapshotIsNotUsedWhenForwardTagsChanges(t *testing.T) {
	o, setting := snapshotted(t, 1)
	for _, c := range []struct{ forward, field string }{{"true", "Surrogate-Key: all page/0"}, {"false", "Surrogate-Key:"}} {
		l := start(t, o.URL, setting, "FORWARD_TAGS="+c.forward)
		contains(t, "warning", l.awaitOutput("starting cold"), "other settings")
		l.get("/0", site).was(200, "MISS").has(c.field)
		l.stop()
	}
}

func TestOperatorsPurgesAreLogged(t *testing.T) {
	l, _ := setup(t, taggedAsAsked, "PURGE_ALLOW=127.0.0.2")
	l.survivors("a/news", "b/news")
	l.purge("tag=news&soft=true")
	contains(t, "line", l.awaitOutput(`"selectors":["tag=news"]`), `"level":"info"`, `"peer":"127.0.0.1"`, `"soft":true`, `"purged":2`)

	plugin := clientAt(t, "127.0.0.2")
	open(t, plugin, "PURGE", l.url+"/news", nil, "Host: a").finish()
	contains(t, "line", l.awaitOutput(`"selectors":["host=a url=/news"]`), `"peer":"127.0.0.2"`, `"purged":1`)
	l.askAdmin(plugin, "BAN /")
	contains(t, "line", l.awaitOutput(`"selectors":["all"]`), `"peer":"127.0.0.2"`, `"purged":1`)

	l.admin("POST", "/purge", strings.Repeat("tag=%0A"+filler(1000)+"&", 500)).was(200, "")
	if line := l.awaitOutput(`"selector_count":500`); len(line) > 5000 {
		t.Errorf("the line has %d bytes", len(line))
	}
	l.do("POST", "/news", "")
	l.stop()
	equal(t, "lines", strings.Count(l.output.String(), `"message":"purge"`), 4)
}
