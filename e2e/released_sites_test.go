package e2e

import "time"

// shortestLifetime is a little less than any site keeps a response fresh.
const shortestLifetime = 4 * time.Second

// releasedSite is a configuration that users of a release have, and requests that each get
// a response of their own under it. Never edit a site: add one.
type releasedSite struct {
	name, since string
	settings    []string
	rules       string
	// shortLived marks a lifetime that could run out during a test.
	shortLived bool
	requests   []releasedRequest
}

// releasedRequest is a POST if it has a body, and otherwise a GET.
type releasedRequest struct {
	target, body string
	fields       []string
}

func asking(target string, fields ...string) releasedRequest {
	return releasedRequest{target: target, fields: fields}
}

var releasedSites = []releasedSite{
	{
		name: "no rules", since: firstRelease,
		requests: []releasedRequest{
			asking("/plain"),
			asking("/large"),
			asking("/caf%C3%A9?q=a+b", "X-Theme: dark"),
			asking("/caf%C3%A9?q=a+b", "X-Theme: light"),
			asking("/forwarded"),
			asking("/forwarded", "X-Forwarded-Host: shop.example", "X-Forwarded-Proto: https", "X-Original-URL: /other"),
		},
	},
	{
		name: "rules that add to the key", since: firstRelease,
		rules: `
- match: {path: /ruled/*}
  ttl: 1h
  key: {drop_query: utm_*, sort_query: true, headers: X-Region, cookies: currency, ignore_cookies: _ga}
- match: {path: /search, method: POST}
  key: {body: 1KiB}
- match: {path: /account}
  key: {headers: Authorization}
`,
		requests: []releasedRequest{
			asking("/plain"),
			asking("/ruled/a?z=1&utm_source=mail&a=2", "X-Region: eu", "Cookie: _ga=1; currency=EUR"),
			asking("/ruled/a?z=1&a=2", "X-Region: us", "Cookie: currency=EUR"),
			asking("/ruled/a?z=1&a=2", "X-Region: eu", "Cookie: currency=USD"),
			asking("/ruled/a?z=1&a=2"),
			{"/search", `{"q":"jam"}`, []string{"Content-Type: application/json"}},
			{"/search", `{"q":"tea"}`, []string{"Content-Type: application/json"}},
			asking("/account", "Authorization: Bearer ann"),
			asking("/account", "Authorization: Bearer bob"),
		},
	},
	{
		name: "rules that add nothing to the key", since: firstRelease,
		rules: `
- {match: {path: /admin/*}, bypass: true}
- {name: assets, match: {path: /static/*}, ttl: 1d, key: {ignore_cookies: "*"}}
- {match: {path: /overridden/*}, ttl: 1h, override_private: true}
- {match: {host: "*.test", path: /list, method: GET}, key: {keep_query: page}}
- {match: {path: /api/*}, upstream: "OTHER"}
- {match: {path: /bare}}
- {name: pages, bypass_cookies: session, default_ttl: 10m, negative_ttl: 1s, stale_if_error: 1h, stale_while_revalidate: 1m}
`,
		requests: []releasedRequest{
			asking("/static/large", "Cookie: session=ann"),
			asking("/static/silent"),
			asking("/overridden/private"),
			asking("/list?page=1&from=mail"),
			asking("/list?page=2"),
			asking("/api/items"),
			asking("/bare"),
			asking("/silent"),
			asking("/page", "X-Theme: dark"),
			asking("/page", "X-Theme: light"),
		},
	},
	{
		name: "ESI", since: secondRelease, settings: []string{"ESI=true"},
		requests: []releasedRequest{asking("/assembled"), asking("/plain")},
	},
	{
		name: "rules on headers", since: secondRelease,
		rules: `
- {match: {headers: {X-Client: [app, tv]}}, ttl: 1h}
- {match: {cookies: [beta]}, upstream: "OTHER", key: {ignore_cookies: beta}}
- {match: {query: [print]}, max_ttl: 9m}
- match: {path: /edited}
  request_headers: {set: {X-Edge: larder}, remove: [X-Debug-*, Cookie]}
- match: {path: /decorated}
  response_headers: {set: {Strict-Transport-Security: max-age=31536000}, remove: [X-Powered-By]}
- {match: {path: /sets-cookie}, set_cookie: strip, invalidate: false}
- {match: {path: /assembled}, esi: force}
`,
		requests: []releasedRequest{
			asking("/page"),
			asking("/page", "X-Client: app"),
			asking("/page", "Cookie: beta=1"),
			asking("/page?print"),
			asking("/edited", "X-Debug-Level: 2", "Cookie: session=ann"),
			asking("/decorated"),
			asking("/sets-cookie"),
			asking("/assembled"),
		},
	},
	{
		name: "rules that do several things", since: secondRelease,
		rules: `
- name: app
  match: {path: /all/*, headers: {X-Client: app}}
  upstream: "OTHER"
  ttl: 1h
  key: {headers: X-Region}
  request_headers: {set: {X-Edge: larder}}
  response_headers: {set: {X-Frame-Options: DENY}}
- {match: {path: /balanced}, upstream: "OTHER,MAIN", ttl: 1h}
- {match: {path: /regional}, key: {headers: X-Region}}
- {ttl: 1h, response_headers: {set: {X-Frame-Options: DENY}}}
`,
		requests: []releasedRequest{
			asking("/all/page", "X-Client: app", "X-Region: eu"),
			asking("/all/page", "X-Client: app", "X-Region: us"),
			asking("/all/page"),
			asking("/balanced"),
			asking("/regional", "X-Region: eu"),
			asking("/regional"),
			asking("/silent"),
		},
	},
	{
		name: "wordpress", since: secondRelease, settings: []string{"PROFILE=wordpress"},
		requests: []releasedRequest{
			asking("/post/?utm_source=mail", "Cookie: notice=seen"),
			asking("/post/", "Cookie: pll_language=de"),
			asking("/post/", "Cookie: pll_language=fr; shop_currency=CHF"),
			asking("/wp-content/themes/large", "Cookie: wordpress_logged_in_1=ann"),
			asking("/wp-includes/silent"),
		},
	},
	{
		name: "nextjs", since: secondRelease, settings: []string{"PROFILE=nextjs"}, shortLived: true,
		requests: []releasedRequest{
			asking("/_next/static/large", "Cookie: session=ann"),
			asking("/members?gclid=1", "Cookie: _ga=1", "X-Matched-Path: /other"),
			asking("/members", "Cookie: session=ann"),
			asking("/members", "Cookie: session=bob"),
			asking("/members", "Rsc: 1"),
		},
	},
	{
		name: "mediawiki", since: secondRelease, settings: []string{"PROFILE=mediawiki"},
		requests: []releasedRequest{
			asking("/wiki/Jam?fbclid=1"),
			asking("/wiki/Jam", "Cookie: mf_useformat=true"),
			asking("/w/load.php?modules=startup", "Cookie: wiki_session=ann"),
		},
	},
	{
		name: "drupal", since: secondRelease, settings: []string{"PROFILE=drupal"},
		requests: []releasedRequest{asking("/node/1?utm_source=mail", "Cookie: notice=seen"), asking("/core/misc/a.js", "Cookie: SESS1=ann")},
	},
	{
		name: "symfony", since: secondRelease, settings: []string{"PROFILE=symfony"},
		requests: []releasedRequest{asking("/assembled?utm_source=mail"), asking("/_fragment?_hash=a"), asking("/build/a.js", "Cookie: PHPSESSID=ann")},
	},
	{
		name: "magento", since: secondRelease, settings: []string{"PROFILE=magento"},
		requests: []releasedRequest{
			asking("/assembled"),
			asking("/sets-cookie", "Cookie: store=de"),
			asking("/sets-cookie", "Cookie: store=de; X-Magento-Vary=trade"),
			asking("/static/a.css"),
		},
	},
}
