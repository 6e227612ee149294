package route

import (
	"slices"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

func nameOfRule(r *config.Rule) string {
	if r == nil {
		return "none"
	}
	return r.Name
}

func TestTheFirstMatchingRuleApplies(t *testing.T) {
	table := newTable(t, `
- {name: writes, match: {method: post}, ttl: 1s}
- {name: shops, match: {host: "*.shop.test", method: get}, ttl: 2s}
- {name: images, match: {path: ["/img/*/*.png", /café]}, ttl: 3s}`)
	for _, c := range []struct{ host, target, want string }{
		{"A.Shop.test.:8080", "/img/a/b.png", "shops"},
		{"shop.test", "/img/a/b.png?v=1", "images"},
		{"shop.test", "/caf%C3%A9", "images"},
		{"shop.test", "/img/b.png", "none"},
		{"shop.test", "/img/a/b.png.txt", "none"},
	} {
		req := request("HEAD " + c.target)
		req.Host = c.host
		byURL, byKey := nameOfRule(table.RuleFor(c.host, c.target)), nameOfRule(table.RuleOf(routed(table, req).Key))
		if byURL != c.want || byKey != c.want {
			t.Errorf("%s%s: RuleFor is %s and RuleOf its key is %s; want %s", c.host, c.target, byURL, byKey, c.want)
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
		if r := routed(table, request("GET "+target)); r.Refusal.Status != want || (r.Key == "") != (want != 0) {
			t.Errorf("%s: refusal %v with key %q; want status %d", target, r.Refusal, r.Key, want)
		}
	}
	if r := routed(newTable(t, ""), request("GET /static/../admin/a")); r.Key != "http://example.com/static/../admin/a" {
		t.Errorf("without rules: refusal %v with key %q", r.Refusal, r.Key)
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
