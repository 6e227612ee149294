package e2e

import "testing"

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
