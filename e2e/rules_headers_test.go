package e2e

import (
	"fmt"
	"strings"
	"testing"
)

func TestRulesMatchOnQueryHeadersAndCookies(t *testing.T) {
	l, _ := setup(t, cacheable, rules(t, `
- {match: {query: [preview, action=ed*]}, bypass: true}
- {match: {query: {a: [1, "x y"], b: "*"}}, bypass: true}
- {match: {headers: {X-Client: app}, cookies: "beta_*"}, bypass: true}
- {match: {cookies: {plan: pro}}, bypass: true}
`))
	for request, bypassed := range map[string]bool{
		"/?preview": true, "/?x=1&%70review=1": true, "/?action=view&action=edit": true, "/?action=view": false, "/?x=preview": false,
		"/?a=1&b": true, "/?b=2&a=x+y": true, "/?a=1": false, "/?a=2&b=1": false,
		"/|x-client: app|Cookie: a=1; beta_2=x": true, "/|X-Client: app": false, "/|X-Client: apple|Cookie: beta_2=x": false,
		"/|Cookie: plan=pro": true, "/|Cookie: plan=free": false,
	} {
		parts := strings.Split(request, "|")
		equal(t, request, l.get(parts[0], parts[1:]...).Header.Get("X-Cache") == "PASS", bypassed)
	}
}

func TestRequestHeadersChangeAllThatGoesUpstream(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		h := c.Header
		c.reply(200, fmt.Sprint(h["Authorization"], h["X-Edge"], h["X_edge"], h["X-Debug-A"], h["Cookie"], h["Via"], h["X-Forwarded-Proto"]), "Vary: X-Debug-A")
	}, "DEFAULT_TTL=60", rules(t, `
- request_headers:
    set: {Authorization: Bearer origin, X-Edge: 1, X-Forwarded-Proto: https}
    remove: [x-debug-*, Cookie, Via]
`))
	const seen = "[Bearer origin] [1] [] [] [] [] [https]"
	sent := []string{"Authorization: Basic ann", "X-Edge: forged", "X_Edge: forged", "X-Debug-A: 1", "Cookie: session=1"}
	l.get("/", sent...).is(200, "MISS", seen)
	l.get("/", "X-Debug-A: 2").is(200, "HIT", seen)
	l.do("POST", "/", "x", sent...).is(200, "PASS", seen)
}

func TestResponseHeadersAreForClientsAlone(t *testing.T) {
	l, o := setup(t, func(c *call) {
		c.ok(c.Header.Get("X-Reply"), "X-Powered-By: PHP", "X-Debug-Token: 1", `ETag: "1"`)
	}, rules(t, `
- match: {path: /a*}
  response_headers: {set: {Cache-Control: no-store, X-Frame-Options: DENY}, remove: [x-powered-by, X-Debug-*, Age]}
- response_headers: {set: {Cache-Control: "public, max-age=60"}}
`))
	edited := []string{"Cache-Control: no-store", "X-Frame-Options: DENY", "X-Powered-By:", "X-Debug-Token:", "Age:"}
	l.get("/a", replyFresh).is(200, "MISS", "v1").has(edited...)
	l.get("/a").is(200, "HIT", "v1").has(edited...)
	l.get("/a", `If-None-Match: "1"`).was(304, "HIT").has(edited...)
	l.get("/a", "Range: bytes=1-").is(206, "HIT", "1").has(edited...)
	l.do("POST", "/a", "x", replyFresh).was(200, "PASS").has(edited...)
	for _, body := range []string{"v1", "v2"} {
		l.get("/b", "X-Reply: Cache-Control: private").is(200, "PASS", body).has(forAnyone)
	}
	o.stop()
	l.get("/a2").was(502, "MISS").has(edited...)
}

func TestRedirectKeepsDroppedParameters(t *testing.T) {
	l, o := setup(t, func(c *call) {
		c.reply(301, "", "Location: "+c.Header.Get("X-To"), c.Header.Get("X-Reply"))
	}, rules(t, `- key: {drop_query: "utm_*"}`))
	l.get("/post?utm_source=mail", "X-To: /post/", replyFresh).was(301, "MISS").has("Location: /post/?utm_source=mail")
	l.get("/post?utm_source=ad&utm_medium=a%20b").was(301, "HIT").has("Location: /post/?utm_source=ad&utm_medium=a%20b")
	l.get("/post").was(301, "HIT").has("Location: /post/")
	o.expectRequests(1)

	i := 0
	for to, want := range map[string]string{
		"/new?id=1#top":             "/new?id=1&utm_a=1#top",
		"/new?utm_a=own":            "/new?utm_a=own",
		"https://www.site.test/new": "https://www.site.test/new?utm_a=1",
		"https://partner.test/buy":  "https://partner.test/buy",
		"https://other.test/PATH":   "https://other.test/PATH",
		"mailto:ann@site.test":      "mailto:ann@site.test",
	} {
		i++
		to, want = strings.Replace(to, "PATH", fmt.Sprint(i), 1), strings.Replace(want, "PATH", fmt.Sprint(i), 1)
		l.get(fmt.Sprint("/", i, "?id=7&utm_a=1"), "Host: site.test", "X-To: "+to, "X-Reply: "+forOneUser).was(301, "PASS").has("Location: " + want)
	}
}
