package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestMagentoVaryCookieAlwaysJoinsTheKey(t *testing.T) {
	for name, rules := range map[string]string{
		"without a rule": "- match: {path: /other}", "ignoring all cookies": `- key: {ignore_cookies: "*"}`,
		"keyed by a rule": "- key: {cookies: X-Magento-Vary}",
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := setup(t, func(c *call) {
				group := "guest"
				if cookie, err := c.Cookie("X-Magento-Vary"); err == nil {
					group = cookie.Value
				}
				c.reply(200, group, "Cache-Control: public, s-maxage=60")
			}, "RULES="+tempFile(t, "rules.yaml", "rules:\n"+rules))
			l.get("/", "Cookie: PHPSESSID=a; X-Magento-Vary=wholesale").is(200, "MISS", "wholesale")
			l.get("/").is(200, "MISS", "guest")
			l.get("/", "Cookie: PHPSESSID=b", "Cookie: X-Magento-Vary=wholesale").is(200, "HIT", "wholesale")
			l.get("/", "Cookie: PHPSESSID=c").is(200, "HIT", "guest")
		})
	}
}

func TestResponseThatChangesMagentoVaryIsNotStored(t *testing.T) {
	for _, setting := range []string{"SET_COOKIE=strip", "SET_COOKIE=store"} {
		t.Run(setting, func(t *testing.T) {
			l, _ := setup(t, func(c *call) { c.ok(fresh, "Set-Cookie: X-Magento-Vary=wholesale; path=/") }, setting)
			l.get("/", "Cookie: PHPSESSID=a").was(200, "PASS").because("set-cookie")
			l.get("/", "Cookie: X-Magento-Vary=retail").was(200, "PASS").because("set-cookie")
			l.get("/", "Cookie: X-Magento-Vary=wholesale").was(200, "MISS")
		})
	}
}

// greeting answers with the request's cookies, and the fields in X-Reply.
func greeting(c *call) {
	if c.Header.Get("If-None-Match") != "" {
		c.head(304, fresh, "X-Token: "+c.Header.Get("Cookie"))
		return
	}
	c.reply(200, c.Header.Get("Cookie")+c.Header.Get("X-Api-Key"), c.Header.Values("X-Reply")...)
}

func TestAnalyticsCookiesAreNoCredentials(t *testing.T) {
	l, _ := setup(t, greeting, "DEFAULT_TTL=60")
	l.get("/", "Cookie: _ga=1; _ga_X=2").is(200, "MISS", "_ga=1; _ga_X=2")
	l.get("/", "Cookie: _fbp=3", "Cookie: _gcl_au=a,b").was(200, "HIT")
	for _, cookies := range []string{"_ga=1; session=2", "_game=1", "_ga=1, session=2", "_ga=1 session=2", "_ga_x,session=2", "_ga"} {
		l.get("/", "Cookie: "+cookies).is(200, "PASS", cookies).because("cookie")
	}

	varies := []string{replyFresh, "X-Reply: Vary: Cookie"}
	l.get("/vary", append(varies, "Cookie: _ga=1")...).was(200, "MISS")
	l.get("/vary").was(200, "HIT")
	l.get("/vary", append(varies, "Cookie: a=1; b=2")...).is(200, "MISS", "a=1; b=2")
	l.get("/vary", "Cookie: _gid=9; a=1; _ga=2; b=2").is(200, "HIT", "a=1; b=2")
	l.get("/vary", append(varies, "Cookie: _ga=2; a=2; b=2")...).was(200, "MISS")
}

func TestTheListOfAnalyticsCookiesCanBeReplaced(t *testing.T) {
	for list, want := range map[string][2]string{"none": {"PASS", "PASS"}, "mine_*,other": {"PASS", "MISS"}} {
		t.Run(list, func(t *testing.T) {
			l, _ := setup(t, greeting, "DEFAULT_TTL=60", "ANALYTICS_COOKIES="+list)
			l.get("/1", "Cookie: _ga=1").was(200, want[0])
			l.get("/2", "Cookie: mine_1=1").was(200, want[1])
		})
	}
}

func TestPageFetchedWithACookieIsThatClientsAlone(t *testing.T) {
	l, _ := setup(t, greeting, rules(t, `
- {match: {path: /ignored/*}, key: {ignore_cookies: user}}
- {match: {path: /keyed/*}, key: {cookies: user}}
- {match: {path: /ttl/*}, ttl: 1h}
`))
	const html = asHTML + "; charset=utf-8|"
	for i, c := range []struct{ path, credential, reply, want string }{
		{"/", "Cookie: user=ann", html + fresh, "PASS"},
		{"/", "Cookie: user=ann", html + fresh + ", must-revalidate", "PASS"},
		{"/", "Cookie: user=ann", html + "Expires: Fri, 01 Jan 2100 00:00:00 GMT", "PASS"},
		{"/", "Cookie: user=ann", "Content-Type: application/ld+json|" + fresh, "PASS"},
		{"/", "Cookie: user=ann", "Content-Type: text/xml|" + fresh, "PASS"},
		{"/", "X-Api-Key: ann", "Content-Type: application/json|Vary: Cookie|" + fresh, "PASS"},
		{"/", "Cookie: user=ann", "Content-Type: text/vnd.turbo-stream.html|" + fresh, "PASS"},
		{"/ttl/", "Cookie: user=ann", html + fresh, "PASS"},
		{"/keyed/", "Cookie: user=ann; other=1", html + fresh, "PASS"},

		{"/", "Cookie: user=ann", "Content-Type: text/css|" + fresh, "MISS"},
		{"/", "Cookie: user=ann", "Content-Type: image/svg+xml|" + fresh, "MISS"},
		{"/", "Cookie: user=ann", html + forAnyone, "MISS"},
		{"/", "Cookie: user=ann", html + "Cache-Control: s-maxage=60", "MISS"},
		{"/", "Cookie: user=ann", html + "CDN-" + fresh, "MISS"},
		{"/", "Cookie: user=ann", html + "Vary: cookie|" + fresh, "MISS"},
		{"/", "X-Api-Key: ann", "Content-Type: application/json|Vary: X-API-Key|" + fresh, "MISS"},
		{"/ignored/", "Cookie: user=ann", html + fresh, "MISS"},
		{"/keyed/", "Cookie: user=ann; _ga=1", html + fresh, "MISS"},
	} {
		fields := []string{c.credential}
		for field := range strings.SplitSeq(c.reply, "|") {
			fields = append(fields, "X-Reply: "+field)
		}
		equal(t, fmt.Sprint(c), l.get(fmt.Sprint(c.path, i), fields...).Header.Get("X-Cache"), c.want)
	}

	page := []string{replyFresh, "X-Reply: " + asHTML, `X-Reply: ETag: "1"`}
	l.get("/post", append(page, "Cookie: email=ann")...).is(200, "PASS", "email=ann").because("cookie")
	l.get("/post", page...).is(200, "MISS", "")
	l.get("/post", "Cookie: email=bob").is(200, "HIT", "")
	l.advance(time.Minute)
	l.get("/post", "Cookie: email=bob").is(200, "MISS", "") // a 304 confirms the anonymous copy
	l.get("/post").is(200, "HIT", "").has("X-Token:")
}

func TestCrowdWithCookiesNeverSharesABarePage(t *testing.T) {
	g := make(gate)
	l, _ := setup(t, func(c *call) {
		c.hold(g)
		c.reply(200, c.Header.Get("Cookie"), fresh, asHTML)
	})
	answers := crowd(10, func(i int) *answer { return l.get("/", fmt.Sprint("Cookie: user=", i)) })
	l.awaitWaiting(10)
	g.open()
	for i, a := range answers() {
		a.is(200, "PASS", fmt.Sprint("user=", i))
	}
}

func TestCookiePagesCanBeShared(t *testing.T) {
	l, _ := setup(t, greeting, "COOKIE_PAGES=share")
	l.get("/", "Cookie: user=ann", replyFresh, "X-Reply: "+asHTML).was(200, "MISS")
	l.get("/").is(200, "HIT", "user=ann")
}
