package route

import (
	"slices"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

func TestTheFirstMatchingRuleApplies(t *testing.T) {
	table := newTable(t, `
- {name: writes, match: {method: post}, ttl: 1s}
- {name: shops, match: {host: "*.shop.test", method: get}, ttl: 2s}
- {name: images, match: {path: ["/img/*/*.png", /café]}, ttl: 3s}`)
	for _, c := range []struct{ host, target, want string }{
		{"A.Shop.test.:8080", "/img/a/b.png", "shops"},
		{"shop.test", "/img/a/b.png?v=1", "images"},
		{"shop.test", "/caf%C3%A9", "images"},
		{"shop.test", "/img/b.png", ""},
		{"shop.test", "/img/a/b.png.txt", ""},
	} {
		req := request("HEAD " + c.target)
		req.Host = c.host
		byURL, byRequest := table.For(c.host, c.target).Name, routed(table, req).route.Name
		if byURL != c.want || byRequest != c.want {
			t.Errorf("%s%s: the rule of the URL is %q and that of a HEAD %q; want %q", c.host, c.target, byURL, byRequest, c.want)
		}
	}
}

func TestAPathThatMayBelongToAnotherRuleIsRefused(t *testing.T) {
	table := newTable(t, "- {match: {path: /static/*}, ttl: 1h}\n- {match: {path: /admin/*}, bypass: true}")
	for target, want := range map[string]int{
		"/static/../admin/a":     400,
		"/static/%2e%2e/admin/a": 400,
		"/static/..%2fadmin/a":   400,
		`/static/..\admin/a`:     400,
		"/static/..;/admin/a":    400,
		"//admin/a":              400,
		"/%61dmin/a":             400,
		"/static/a/../b":         0,
		"/static//a%2fb;v=1":     0,
		"/static/a?to=/../admin": 0,
		"/.well-known/a":         0,
	} {
		if r := routed(table, request("GET "+target)); r.Result.Status() != want || (r.Key == "") != (want != 0) {
			t.Errorf("%s: refusal %v with key %q; want status %d", target, r.Result.Cause, r.Key, want)
		}
	}
	if r := routed(newTable(t, ""), request("GET /static/../admin/a")); r.Key != "http://example.com/static/../admin/a" {
		t.Errorf("without rules: refusal %v with key %q", r.Result.Cause, r.Key)
	}
}

func TestSelectURLCoversEveryRuleThatMayHaveKeyedIt(t *testing.T) {
	table := newTable(t, `
- {match: {host: inner.test, path: /shop/*}, key: {sort_query: true}}
- {match: {path: /shop/*}, key: {drop_query: b}}
- {key: {keep_query: []}}`)
	selectURL := table.SelectURL
	for target, targets := range map[string][]string{
		"/shop/x?b=1&a=2": {"/shop/x?b=1&a=2", "/shop/x?a=2&b=1", "/shop/x?a=2"},
		"/shop/x?a=2":     {"/shop/x?a=2"},
		"/other?b=1&a=2":  {"/other?b=1&a=2", "/other"},
	} {
		var want []purge.Selector
		for _, target := range targets {
			want = append(want, purge.Selector{Host: "a.test", Target: target})
		}
		if got := selectURL("a.test", target); !slices.Equal(got, want) {
			t.Errorf("%s: got %v; want %v", target, got, want)
		}
	}
}
