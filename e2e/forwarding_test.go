package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// mirror starts Larder in front of an origin that answers with the head it got.
func mirror(t *testing.T, settings ...string) *larder {
	t.Helper()
	t.Parallel()
	return start(t, newRawOrigin(t, func(w wire, _ int) {
		for head := w.head(); head != ""; head = w.head() {
			_, _ = fmt.Fprintf(w, "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: %d\r\n\r\n%s", len(head), head)
		}
	}), settings...)
}

func TestRequestReachesTheUpstreamAsSent(t *testing.T) {
	l := mirror(t)
	const sent = "x-lower: 1\nCookie: a=\"q\\\"; b; c=d e\nX-Twice: 1\nAccept: */*\nX-Twice: 2\nX-Empty: \n"
	for _, method := range []string{"GET", "DELETE"} {
		for _, target := range []string{"//a/../b%2F%zz/./%7e;x?b=%20+1&a&&b=", "/caf\xc3\xa9?", "/{a}|[b]"} {
			got := l.send(method + " " + target + " HTTP/1.1\nHost: Shop.example:81\n" + sent +
				"Connection: keep-alive, X-Hop\nX-Hop: 1\nKeep-Alive: 5\nProxy-Authorization: x\nTE: gzip\nUpgrade: h2c\n\n").answer(t).body
			equal(t, "request", regexp.MustCompile(`\(\w+\)`).ReplaceAllString(got, "(id)"),
				method+" "+target+" HTTP/1.1\nHost: Shop.example:81\n"+sent+
					"X-Forwarded-For: 127.0.0.1\nX-Forwarded-Proto: http\nX-Forwarded-Host: Shop.example:81\nVia: 1.1 larder (id)\n\n")
		}
	}
}

func TestResponseReachesTheClientAsSent(t *testing.T) {
	t.Parallel()
	const sent = "HTTP/1.1 200 Fine\nx-lower: 1\nDate: Fri, 01 Jan 2100 00:00:00 GMT\nX-Twice: 1\nPragma: no-cache\nX-Twice: 2\n" +
		"Cache-Status: inner; hit\nCache-Control: max-age=60\n"
	l := start(t, newRawOrigin(t, func(w wire, _ int) {
		w.head()
		w.say(sent + "Connection: close, X-Hop\nX-Hop: 1\nKeep-Alive: 5\nX-Cache: theirs\nContent-Length: 0\n\n")
	}))
	for _, outcome := range []string{"MISS", "HIT"} {
		got := l.send("GET / HTTP/1.1\nHost: a\n\n").head()
		if !regexp.MustCompile(`^` + sent + `Content-Length: 0\nAge: \d+\nX-Cache: ` + outcome + `\nCache-Status: larder; .*\n\n$`).MatchString(got) {
			t.Errorf("response:\n%s", got)
		}
	}
}

var forwarding = []string{
	"X-Forwarded-For: 203.0.113.9", "X-Forwarded-Host: evil.example", "X-Forwarded-Proto: https", "X-Forwarded-Port: 444",
	"X-Forwarded-Prefix: /evil", "Forwarded: for=203.0.113.9;host=evil.example", "X-Real-Ip: 203.0.113.9",
}

func TestForwardingFieldsFromAStrangerAreReplaced(t *testing.T) {
	l := mirror(t, "TRUSTED_PROXIES=none")
	got := l.get("/", append(forwarding, "X_Forwarded_Host: evil.example", "Host: site")...).body
	lacks(t, "request", got, "evil", "203.0.113.9", "https", "444")
	contains(t, "request", got, "X-Forwarded-For: 127.0.0.1\n", "X-Forwarded-Host: site\n", "\nForwarded: for=127.0.0.1\n")
	l.get("/", "Host: site").was(200, "HIT")
}

func TestForwardingFieldsFromATrustedProxyPassAndSelectTheVariant(t *testing.T) {
	l := mirror(t)
	contains(t, "request", l.get("/all", append(forwarding, "Via: 1.1 front")...).body,
		"X-Forwarded-For: 203.0.113.9, 127.0.0.1\n", "X-Forwarded-Host: evil.example\n", "X-Forwarded-Proto: https\n",
		"Forwarded: for=203.0.113.9;host=evil.example, for=127.0.0.1\n", "Via: 1.1 front, 1.1 larder")
	l.get("/")
	for _, field := range append(forwarding, "X-Original-URL: /admin", "X-HTTP-Method-Override: DELETE") {
		if strings.HasSuffix(field, " 203.0.113.9") {
			l.get("/", field).was(200, "HIT")
			continue
		}
		l.get("/", field).was(200, "MISS")
		l.get("/", field).was(200, "HIT")
	}
	lacks(t, "request", l.get("/", "X-Forwarded-Proto: http", "Forwarded: for=198.51.100.1").was(200, "HIT").body, "evil")
}

func TestAProxyThatSendsOnlyForwardedIsNotContradicted(t *testing.T) {
	const forwarded = "Forwarded: for=192.0.2.7;proto=https;host=shop.example"
	l := mirror(t)
	contains(t, "request", l.get("/", "Host: shop.svc", forwarded).was(200, "MISS").body,
		"X-Forwarded-For: 192.0.2.7, 127.0.0.1\n", "X-Forwarded-Proto: https\n", "X-Forwarded-Host: shop.example\n")
	lacks(t, "request", l.get("/", "Host: shop.svc").was(200, "MISS").body, "https", "shop.example")
}

func TestAnUnsafeRequestInvalidatesTheHostInForwarded(t *testing.T) {
	l, _ := setup(t, cacheable)
	const shop, blog = `Forwarded: proto=https;host="Shop.example:443"`, "Forwarded: proto=https;host=blog.example"
	l.get("/", "Host: svc", shop).was(200, "MISS")
	l.get("/", "Host: svc", blog).was(200, "MISS")
	l.do("POST", "/", "x", "Host: svc", shop)
	l.get("/", "Host: svc", shop).was(200, "MISS")
	l.get("/", "Host: svc", blog).was(200, "HIT")
}

func TestUpstreamCanBeSentItsOwnHost(t *testing.T) {
	l, o := setup(t, cacheable, "UPSTREAM_OWN_HOST=true")
	l.get("/", "Host: site")
	equal(t, "Host", "http://"+o.lastRequest().Host, o.URL)
	equal(t, "X-Forwarded-Host", o.lastRequest().Header.Get("X-Forwarded-Host"), "site")
}

func TestLargeHeadersPassBothWays(t *testing.T) {
	big := strings.Repeat("x", 32<<10)
	l, _ := setup(t, func(c *call) { c.ok(fresh, "X-Back: "+c.Header.Get("X-Big")) })
	w := dial(t, l.addr)
	for _, outcome := range []string{"MISS", "HIT"} {
		w.say("GET / HTTP/1.1\nHost: a\nX-Big: " + big + "\n\nGET / HTTP/1.1\nHost: a\n\n")
		w.answer(t).is(200, outcome, "v1").has("X-Back: " + big)
		w.answer(t).is(200, "HIT", "v1")
	}
}

func TestProxyLoopEndsIn508(t *testing.T) {
	t.Parallel()
	addr := freeAddr(t)
	l := start(t, addr, "LISTEN="+addr)
	equal(t, "GET", l.get("/").StatusCode, 508)
	equal(t, "POST", l.do("POST", "/", "x").StatusCode, 508)
}

func TestOneLarderBehindAnotherIsNoLoop(t *testing.T) {
	inner, _ := setup(t, cacheable)
	outer := start(t, inner.url)
	equal(t, "lines of Cache-Status", len(outer.get("/").is(200, "MISS", "v1").Header.Values("Cache-Status")), 2)
}
