package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// The origins in this file replay the headers that each application's source sends.
// Those that can be installed are also run for real, by make apps.

const (
	htmlPage       = "Content-Type: text/html; charset=UTF-8"
	trackedVisitor = "Cookie: _ga=GA1.1.1; OptanonConsent=groups=C1; cmplz_marketing=allow"
)

func (c *call) cookieValue(name string) string {
	if cookie, err := c.Cookie(name); err == nil {
		return cookie.Value
	}
	return ""
}

func TestEveryProfileSharesAPageAmongTrackedVisitors(t *testing.T) {
	for profile, header := range map[string][]string{
		"wordpress": {},
		"mediawiki": {"Cache-Control: s-maxage=18000, must-revalidate, max-age=0", "Vary: Accept-Encoding, Cookie"},
		"nextjs":    {"Cache-Control: s-maxage=31536000", "Vary: rsc, next-router-state-tree"},
		"drupal":    {"Cache-Control: max-age=300, public", "Vary: Cookie", "Expires: Sun, 19 Nov 1978 05:00:00 GMT"},
		"magento":   {magentoPublic},
		"symfony":   {"Cache-Control: public, s-maxage=60"},
	} {
		t.Run(profile, func(t *testing.T) {
			t.Parallel()
			printed, _, code := command(t, nil, "profile", profile)
			equal(t, "exit code", code, 0)
			for _, setting := range []string{"PROFILE=" + profile, "RULES=" + tempFile(t, "rules.yaml", printed)} {
				l := start(t, newOrigin(t, func(c *call) { c.ok(append(header, htmlPage)...) }).URL, setting, stoppedClock())
				l.get("/a?utm_source=x&gclid=1", trackedVisitor).is(200, "MISS", "v1")
				l.get("/a?fbclid=2", "Cookie: _ga=GA1.1.2; CookieConsent={stamp:%27x%27}").is(200, "HIT", "v1")
				l.get("/a").is(200, "HIT", "v1")
				l.get("/a?page=2").is(200, "MISS", "v2")
			}
		})
	}
}

func TestOwnRulesLieOverTheProfile(t *testing.T) {
	own := tempFile(t, "rules.yaml", "rules: [{match: {path: /live}, bypass: true}]")
	l, _ := setup(t, func(c *call) { c.ok(htmlPage) }, "PROFILE=wordpress", "RULES="+own)
	l.get("/live").is(200, "PASS", "v1")
	l.get("/other").is(200, "MISS", "v1")
}

// wooCommerce is a German shop in a subdirectory. Its pages state no lifetime.
func wooCommerce(c *call) {
	cart := c.cookieValue("wp_woocommerce_session_1f")
	switch {
	case c.URL.Query().Has("add-to-cart"):
		c.ok(htmlPage, "Set-Cookie: wp_woocommerce_session_1f=jam", "Set-Cookie: woocommerce_items_in_cart=1")
	case c.URL.Path == "/laden/warenkorb/":
		c.reply(200, "cart:"+cart, htmlPage, "Cache-Control: no-cache, must-revalidate, max-age=0")
	case c.URL.Path == "/laden/honig/":
		c.reply(200, "price:"+c.cookieValue("wmc_current_currency")+" cart:"+cart+c.cookieValue("unknown_login"), htmlPage)
	default:
		c.ok(htmlPage)
	}
}

func TestWooCommerceKeepsCartsAndCurrenciesApart(t *testing.T) {
	l, _ := setup(t, wooCommerce, "PROFILE=wordpress")
	const shopper = "Cookie: wp_woocommerce_session_1f=jam"
	l.get("/laden/honig/", "Cookie: unknown_login=ann").is(200, "MISS", "price: cart:")
	l.get("/laden/honig/", shopper).is(200, "PASS", "price: cart:jam")
	l.get("/laden/honig/", "Cookie: wmc_current_currency=CHF").is(200, "MISS", "price:CHF cart:")
	l.do(http.MethodPost, "/laden/honig/", "quantity=1").was(200, "PASS")
	l.get("/laden/honig/", trackedVisitor).is(200, "HIT", "price: cart:")
	for range 2 {
		l.get("/laden/warenkorb/", shopper).is(200, "PASS", "cart:jam")
		l.get("/laden/warenkorb/", trackedVisitor).is(200, "PASS", "cart:")
	}
	l.get("/laden/wp-content/uploads/jam.jpg").is(200, "MISS", "v1")
	l.get("/laden/wp-content/uploads/jam.jpg", shopper).is(200, "HIT", "v1")
}

func TestProfilesSendActionsOnceAndUnchanged(t *testing.T) {
	for profile, targets := range map[string][]string{
		"wordpress": {
			"/?add-to-cart=7", "/?wc-ajax=get_refreshed_fragments", "/?wc-api=paypal", "/laden/wc-api/paypal/",
			"/?download_file=7&order=wc_order_a&uid=1", "/kasse/order-received/9/?key=wc_order_a", "/?remove_item=a&_wpnonce=b",
			"/?p=1&preview=true", "/?customize_changeset_uuid=a", "/a/?unapproved=2&moderation-hash=b", "/?rest_route=/wp/v2",
			"/blog/wp-json/wc/store/v1/cart", "/blog/wp-admin/", "/wp-activate.php", "/wp-content/plugins/a/pay.php",
		},
		"mediawiki": {"/wiki/Special:ConfirmEmail/a", "/w/index.php?title=Special%3AConfirmEmail/a", "/w/index.php?title=A&action=edit", "/w/api.php", "/w/img_auth.php/a.png"},
		"nextjs":    {"/api/auth/callback/github?code=a&utm_source=b"},
		"drupal":    {"/de/user/reset/1/2/a/login", "/system/files/a.png", "/cron/key", "/session/token", "/core/install.php", "/update.php/selection"},
		"magento":   {"/graphql?query=a", "/rest/default/V1/carts/mine", "/de/customer/section/load/", "/checkout/cart/", "/health_check.php"},
	} {
		t.Run(profile, func(t *testing.T) {
			l, o := setup(t, func(c *call) { c.ok("Cache-Control: public, max-age=60") }, "PROFILE="+profile)
			for _, target := range targets {
				l.get(target, trackedVisitor).was(200, "PASS")
				equal(t, "target", o.lastRequest().RequestURI, target)
				equal(t, "cookies", "Cookie: "+o.lastRequest().Header.Get("Cookie"), trackedVisitor)
			}
			o.expectRequests(len(targets))
		})
	}
}

func TestProfilesPassRequestsThatNameAUser(t *testing.T) {
	const password = "Authorization: Basic YTpi"
	for profile, fields := range map[string][]string{
		"wordpress": {"Cookie: wordpress_logged_in_1f=a", "Cookie: wp-postpass_1f=a", "Cookie: comment_author_email_1f=a", "Cookie: woocommerce_items_in_cart=1"},
		"mediawiki": {password, "Cookie: my_wiki_session=a", "Cookie: my_wikiToken=a", "Cookie: UseCDNCache=false", "Cookie: cpPosIndex=1", "Cookie: forceHTTPS=true"},
		"nextjs":    {password, "Cookie: __prerender_bypass=a", "Cookie: __next_preview_data=a"},
		"drupal":    {password, "Cookie: SESS1f=a", "Cookie: SSESS1f=a", "Cookie: NO_CACHE=1"},
		"magento":   {password},
	} {
		t.Run(profile, func(t *testing.T) {
			l, _ := setup(t, func(c *call) { c.ok("Cache-Control: s-maxage=60") }, "PROFILE="+profile, stoppedClock())
			l.get("/").is(200, "MISS", "v1")
			for i, field := range fields {
				l.get("/", field).is(200, "PASS", fmt.Sprint("v", i+2))
			}
			l.get("/").is(200, "HIT", "v1")
		})
	}
}

func TestMediaWikiProfileKeysTheMobileViewAndBoundsStaleness(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		c.ok("Cache-Control: s-maxage=18000, must-revalidate, max-age=0", "Vary: Cookie")
	}, "PROFILE=mediawiki")
	l.get("/wiki/A").is(200, "MISS", "v1")
	l.get("/wiki/A", "Cookie: my_wikiUserName=Ann; my_wikimwuser-sessionId=1; VEE=wikitext").is(200, "HIT", "v1")
	l.get("/wiki/A", "Cookie: mf_useformat=true").is(200, "MISS", "v2")
	l.advance(5 * time.Minute)
	l.get("/wiki/A").is(200, "MISS", "v3")
}

// MediaWiki takes the admin port for a forward proxy, and names the page by $wgInternalServer.
func TestMediaWikiPurgeOverHTTPReachesAnHTTPSPage(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok("Cache-Control: s-maxage=18000") }, "PROFILE=mediawiki")
	page := func(host string) *answer { return l.get("/wiki/A", "Host: "+host, "X-Forwarded-Proto: https") }
	page("wiki.test").is(200, "MISS", "v1")
	page("other.test").is(200, "MISS", "v2")
	w := dial(t, l.adminAddr)
	w.say("PURGE http://wiki.test/wiki/A HTTP/1.1\nHost: wiki.test\nProxy-Connection: Keep-Alive\n\n")
	w.answer(t).was(200, "")
	page("wiki.test").is(200, "MISS", "v3")
	page("other.test").is(200, "HIT", "v2")
}

func TestNextjsProfileRemovesInternalFieldsUnderEveryRule(t *testing.T) {
	l, o := setup(t, cacheable, "PROFILE=nextjs")
	for _, request := range [][2]string{
		{"/", trackedVisitor}, {"/", "Cookie: __prerender_bypass=a"}, {"/", "Authorization: Bearer a"},
		{"/api/a", trackedVisitor}, {"/_next/static/a.js", trackedVisitor},
	} {
		l.get(request[0], request[1], "X-Middleware-Subrequest: middleware", "X-Now-Route-Matches: 1")
		lacks(t, "the header upstream", fmt.Sprint(o.lastRequest().Header), "X-Middleware-Subrequest", "X-Now-Route-Matches")
	}
	o.expectRequests(5)
}

func TestSymfonyProfileKeepsASignedQueryWhole(t *testing.T) {
	l, o := setup(t, cacheable, "PROFILE=symfony")
	const signed = "/_fragment?_hash=a&_path=b&utm_source=c"
	l.get(signed).was(200, "MISS")
	equal(t, "target", o.lastRequest().RequestURI, signed)
}

func TestDrupalStreamsToUsersAndPurgesWhatTheySave(t *testing.T) {
	placeholders := make(gate)
	l, _ := setup(t, func(c *call) {
		switch user := c.cookieValue("SSESS1f"); {
		case c.URL.Path == "/node/1/edit":
			c.reply(303, "", "Location: /node/1")
		case user != "" && c.URL.Path == "/node/1":
			c.head(200, htmlPage, "Cache-Control: must-revalidate, no-cache, private", `Surrogate-Control: no-store, content="BigPipe/1.0"`)
			c.send("skeleton")
			c.hold(placeholders)
			c.send("Hello, " + user)
		default:
			c.ok(htmlPage, "Cache-Control: max-age=3600, public", "Vary: Cookie", "Cache-Tags: node:1 http_response")
		}
	}, "PROFILE=drupal")
	const editor = "Cookie: SSESS1f=ann"
	l.get("/node/1", "Cookie: cookie-agreed=2").is(200, "MISS", "v1")
	page := l.open("/node/1", editor).read("skeleton")
	placeholders.open()
	page.finish().is(200, "PASS", "Hello, ann")

	l.do(http.MethodPost, "/node/1", "").was(200, "PASS")
	l.get("/node/1", trackedVisitor).is(200, "HIT", "v1")
	l.do(http.MethodPost, "/node/1/edit", "title=a", editor).was(303, "PASS")
	l.get("/node/1").is(200, "MISS", "v4")
	l.admin("BAN", "/", "", "Cache-Tags: node:1").was(200, "")
	l.get("/node/1").is(200, "MISS", "v5")

	l.get("/sites/default/files/css/a.css").is(200, "MISS", "v1")
	l.get("/sites/default/files/css/a.css", editor).is(200, "HIT", "v1")
}

const (
	magentoPublic = "Cache-Control: max-age=86400, public, s-maxage=86400"
	magentoMenu   = `<esi:include src="http://shop.test/page_cache/block/esi/blocks/%5B%22catalog.topnav%22%5D/" />`
)

// magento gives the session "trade" the prices of a customer group.
func magento(c *call) {
	header := []string{htmlPage, magentoPublic, "Pragma: cache"}
	price, session := "retail", c.cookieValue("PHPSESSID")
	switch {
	case session == "":
		header = append(header, fmt.Sprint("Set-Cookie: PHPSESSID=guest", c.n))
	case session == "trade":
		price, header = "trade", append(header, "Set-Cookie: X-Magento-Vary=group2")
	case c.cookieValue("X-Magento-Vary") != "":
		header = append(header, "Set-Cookie: X-Magento-Vary=deleted; Max-Age=0")
	}
	switch {
	case strings.HasPrefix(c.URL.Path, "/page_cache/"):
		c.reply(200, fmt.Sprint("menu", c.n), append(header, "X-Magento-Tags: cat_c")...)
	case strings.HasPrefix(c.URL.Path, "/media/"):
		c.reply(200, magentoMenu, htmlPage, "Cache-Control: max-age=31536000, public")
	default:
		c.reply(200, magentoMenu+" "+price, append(header, "X-Magento-Tags: cat_p_1")...)
	}
}

func TestMagentoAssemblesPagesThatBrowsersMayNotKeep(t *testing.T) {
	l, _ := setup(t, magento, "PROFILE=magento")
	const shop, noStore = "Host: shop.test", "Cache-Control: no-store, no-cache, must-revalidate, max-age=0"
	l.get("/jam.html", shop).is(200, "MISS", "menu1 retail").has(noStore, "Set-Cookie: PHPSESSID=guest1")
	l.get("/jam.html", shop).is(200, "HIT", "menu1 retail").has(noStore, "Set-Cookie:", "X-Magento-Tags:")
	l.get("/jam.html", shop, "Cookie: PHPSESSID=guest1; form_key=a").is(200, "HIT", "menu1 retail")
	l.get("/customer/account/login/", shop).is(200, "PASS", "menu1 retail").has(noStore)
	l.get("/media/upload.html", shop).is(200, "MISS", magentoMenu).has("Cache-Control: max-age=31536000, public")

	l.admin("PURGE", "/", "", "X-Magento-Tags-Pattern: ((^|,)cat_c(,|$))").was(200, "")
	l.get("/jam.html", shop).is(200, "HIT", "menu2 retail")
}

func TestMagentoKeepsCustomerGroupsApart(t *testing.T) {
	l, _ := setup(t, magento, "PROFILE=magento")
	price := func(cookies, xCache string) string {
		t.Helper()
		_, price, _ := strings.Cut(l.get("/jam.html", "Host: shop.test", "Cookie: "+cookies).was(200, xCache).body, " ")
		return price
	}
	equal(t, "the price before the group's cookie is set", price("PHPSESSID=trade", "PASS"), "trade")
	equal(t, "the group's price", price("PHPSESSID=trade; X-Magento-Vary=group2", "MISS"), "trade")
	equal(t, "the group's price again", price("PHPSESSID=trade; X-Magento-Vary=group2", "HIT"), "trade")
	guest := func() *answer { return l.get("/jam.html", "Host: shop.test", "Cookie: PHPSESSID=guest") }
	for range 2 {
		contains(t, "a guest's page", guest().body, "retail")
	}
	contains(t, "a guest's stored page", guest().was(200, "HIT").body, "retail")
}

func TestMediaWikiTakesEscapedTitlesAndNoStrangersPurge(t *testing.T) {
	l, _ := setup(t, cacheable, "PROFILE=mediawiki")
	l.get("/wiki/Special%3ASearch?search=a").was(200, "PASS").because("rule-bypass")
	l.get("/wiki/Talk%3AJam").was(200, "MISS")
	l.do("POST", "/wiki/Talk%3AJam", "", "Authorization: made-up").was(200, "PASS")
	l.get("/wiki/Talk%3AJam").was(200, "HIT")
}
