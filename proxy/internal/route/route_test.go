package route

import (
	"cmp"
	"io"
	"reflect"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const keyedRules = `
- match: {path: /shop/*}
  key:
    drop_query: utm_*
    sort_query: true
    headers: [X-Tenant, Accept-Language, X-Api-Key]
    cookies: [currency, lang]
    ignore_cookies: _ga*
- match: {path: /graphql}
  key: {body: 16}
- match: {path: /plain}
  ttl: 1m
`

// Snapshots and Redis hold keys that earlier releases made, so these must not change.
func TestReleasedKeysLeadToThePresentOnes(t *testing.T) {
	table := newTable(t, keyedRules)
	rename := cache.Renamer(table.Renames)
	for _, c := range []struct {
		req  *message.Request
		want string
	}{
		{request("GET /A%2fb?z=1&a=2"), "http://example.com/A%2fb?z=1&a=2"},
		{request("HEAD /", "Cookie: a=1", "Range: bytes=0-1"), "http://example.com/"},
		{request("GET /1", "X-Forwarded-Proto: http", "X-Forwarded-Host: Example.com", "X-Forwarded-For: 192.0.2.1"), "http://example.com/1"},
		{
			request("GET /2", "Forwarded: for=192.0.2.1;Host=b.test;proto=https", "X_Original_URL: /x",
				"X-Forwarded-Port: 443", "X-Forwarded-Host: a.test", "X-Forwarded-Proto: https"),
			"http://example.com/2\nx-forwarded-proto=https\nx-forwarded-host=a.test\nx-forwarded-port=443" +
				"\nx_original_url=/x\nforwarded-host=b.test\nforwarded-proto=https",
		},
		{request("GET /plain", "X-Forwarded-Proto: https"), "http://example.com/plain\nx-forwarded-proto=https\nrule=82bc6e694c3df69a"},
		{
			request("GET /shop/a?z=1&utm_source=x&a=2", "Cookie: lang=en; _ga=1; currency=EUR", "X-Api-Key: k",
				"Accept-Language: EN, fr;q=0.5", "X-Tenant: a , b"),
			"http://example.com/shop/a?a=2&z=1\nrule=8f4cbba8f98b5032\nx-tenant=a,b\naccept-language=en,fr;q=0.5" +
				"\nx-api-key=19732980d68fbd00358a0a4d98246c960400b87e4fa2a2e155db98be2b42ed6c" +
				"\ncookie=0933497c2075f0b50401352c96987250f4c4b076049f016847c28367d47df45e" +
				"\ncookie=dfe4636acf317a740189ba87381a2789fed8cfdaf823a5c399f5970039a3c457",
		},
		{
			withBody(request("POST /graphql", "Content-Type: application/json"), "{}"),
			"http://example.com/graphql\nrule=be41eb6323891e28\nmethod=POST\ncontent-type=application/json" +
				"\nbody=44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a",
		},
	} {
		r := routed(table, c.req)
		if got := cmp.Or(r.FormerKey(), r.Key); got != c.want {
			t.Errorf("got  %q\nwant %q", got, c.want)
		}
		if got := rename(c.want); got != r.Key || rename(got) != got {
			t.Errorf("%q is renamed %q; want %q", c.want, got, r.Key)
		}
	}
}

func TestAudience(t *testing.T) {
	table := newTable(t, keyedRules+"- {match: {path: /mine}, key: {headers: Authorization}}")
	for _, c := range []struct {
		line   string
		fields []string
		want   rfc9111.Audience
	}{
		{"GET /", nil, rfc9111.Anonymous},
		{"GET /", []string{"cookie: a=1"}, rfc9111.WithCookie},
		{"GET /", []string{"X-Api-Key: k"}, rfc9111.WithCookie},
		{"GET /", []string{"Authorization: a", "Cookie: a=1"}, rfc9111.Authorized},
		{"GET /", []string{"Connection: Cookie", "Cookie: a=1"}, rfc9111.Anonymous},
		{"GET /shop/", []string{"Cookie: _ga=1; lang=en", "X-Api-Key: k"}, rfc9111.Anonymous},
		{"GET /shop/", []string{"Cookie: lang=en", "Cookie: user=1"}, rfc9111.WithCookie},
		{"GET /shop/", []string{"X-Auth-Token: k"}, rfc9111.WithCookie},
		{"GET /shop/", []string{"Authorization: a", "Cookie: _ga=1"}, rfc9111.Authorized},
		{"GET /mine", []string{"Authorization: a"}, rfc9111.Anonymous},
		{"GET /mine", []string{"Authorization: a", "Cookie: a=1"}, rfc9111.WithCookie},
	} {
		if got := routed(table, request(c.line, c.fields...)).Audience; got != c.want {
			t.Errorf("%s %q: audience %d; want %d", c.line, c.fields, got, c.want)
		}
	}
}

func TestOnlyTrustedForwardingFieldsPass(t *testing.T) {
	table := newTable(t, "")
	for _, c := range []struct {
		req          *message.Request
		kept, facets string
		relayed      bool
	}{
		{request("GET /", "X-Forwarded-Host: a.test"), "X-Forwarded-Host: a.test", "\nx-forwarded-host=a.test", true},
		{request("GET /", "X-Forwarded-Proto: https"), "X-Forwarded-Proto: https", "\nx-forwarded-proto=https", false},
		{request("GET /", "X_Forwarded_Host: a.test", "X_Real_IP: 192.0.2.1"), "", "", true},
		{request("GET /", "Connection: X-Real-IP, A", "X-Real-IP: 192.0.2.1", "A: 1", "TE: trailers"), "X-Real-IP: 192.0.2.1", "", true},
		{from(stranger, request("GET /", "x-forwarded-host: a.test", "A: 1", "Forwarded: proto=https", "X-Real-IP: 10.0.0.2")), "A: 1", "", true},
		{from(stranger, request("GET /", "X-HTTP-Method-Override: PUT")), "X-HTTP-Method-Override: PUT", "\nx-http-method-override=PUT", false},
	} {
		sent := text(c.req.Header)
		r := routed(table, c.req)
		if text(r.Request.Header) != c.kept || text(r.Header) != c.kept || r.Key != "http://example.com/"+c.facets || r.Relayed != c.relayed {
			t.Errorf("%s from %s: kept %q, keyed %q, relayed: %t", sent, c.req.Peer, text(r.Request.Header), r.Key, r.Relayed)
		}
	}
}

func TestATrailerCannotAddWhatTheHeaderWasJudgedBy(t *testing.T) {
	trailer := request("", "Cookie: a=1", "Sum: 7", "X-Forwarded-For: 10.0.0.2", "X-Original-URL: /x", "X-Api-Key: k", "Host: b.test").Header
	body := routed(newTable(t, ""), chunked(request("POST /"), message.Bytes([]byte("one"), trailer))).Request.Body
	if content, err := io.ReadAll(body); string(content) != "one" || text(body.Trailer()) != "Sum: 7" {
		t.Errorf("read %q, %v, with the trailer %q", content, err, text(body.Trailer()))
	}
}

func TestBypass(t *testing.T) {
	table := newTable(t, "- {match: {path: /admin/*}, bypass: true}\n- {bypass_cookies: login_*}")
	upgrade := request("GET /")
	upgrade.Upgrade = "websocket"
	for i, c := range []struct {
		req  *message.Request
		want vocab.Reason
	}{
		{request("GET /"), vocab.None},
		{request("HEAD /"), vocab.None},
		{request("DELETE /"), vocab.Method},
		{withBody(request("POST /admin/a"), "a"), vocab.Method},
		{withBody(request("GET /"), "a"), vocab.RequestBody},
		{upgrade, vocab.Upgrade},
		{request("GET /admin/a"), vocab.RuleBypass},
		{request("GET /", "Cookie: a=1", "Cookie: b=2; login_7=x"), vocab.BypassCookie},
		{request("GET /", "Cookie: a=login_7"), vocab.None},
	} {
		if r := routed(table, c.req); r.Bypass != c.want || (r.Key == "") != (c.want != vocab.None) {
			t.Errorf("case %d: bypass %q with key %q; want %q", i, r.Bypass, r.Key, c.want)
		}
	}
}

func TestConditionalAndLooped(t *testing.T) {
	table := newTable(t, "")
	for field, want := range map[string]struct{ conditional, looped bool }{
		"Accept: */*":                 {},
		`if-none-match: "a"`:          {conditional: true},
		"Range: bytes=0-1":            {conditional: true},
		"Via: 1.1 larder-2":           {},
		"Via: 1.0 edge, 1.1 larder-1": {looped: true},
	} {
		if r := routed(table, request("GET /", field, "Via: 1.1 other")); r.Conditional != want.conditional || r.Looped != want.looped {
			t.Errorf("%s: conditional %t, looped %t; want %+v", field, r.Conditional, r.Looped, want)
		}
	}
}

func TestARuleOverridesOnlyTheSettingsThatItNames(t *testing.T) {
	table := newTable(t, "- {match: {path: /a}, ttl: 1m, stale_if_error: 0s, override_private: true, upstream: 'http://127.0.0.1:4000'}",
		"LARDER_DEFAULT_TTL=90s", "LARDER_SET_COOKIE=strip")
	for target, want := range map[string]struct {
		policy   rfc9111.Policy
		upstream string
	}{
		"/a": {rfc9111.Policy{DefaultTTL: 90 * time.Second, TTL: time.Minute, NegativeTTL: 5 * time.Second, OverridePrivate: true, StripCookies: true}, "http://127.0.0.1:4000"},
		"/b": {rfc9111.Policy{DefaultTTL: 90 * time.Second, NegativeTTL: 5 * time.Second, IfError: 5 * time.Minute, StripCookies: true}, "http://127.0.0.1:3000"},
	} {
		r := routed(table, request("GET "+target))
		res, err := r.Origin.Do(t.Context(), r.Request, nil)
		must(t, err)
		want.policy.Stamp = r.Policy.Stamp
		if *r.Policy != want.policy || res.Phrase != want.upstream {
			t.Errorf("%s: %+v at %s; want %+v", target, *r.Policy, res.Phrase, want)
		}
	}
}

func TestCloseForgetsTheRequest(t *testing.T) {
	r := routed(newTable(t, keyedRules), from(stranger, request("GET /shop/?utm_a=1", "Forwarded: for=a", "Cookie: a=1", "X-Original-URL: /")))
	r.Close()
	if !reflect.ValueOf(r.Plan).IsZero() || !reflect.ValueOf(r.Result).IsZero() {
		t.Errorf("left %+v", *r.Answer)
	}
}

func TestRoutingABrowsersRequestAllocatesNothing(t *testing.T) {
	for name, entries := range map[string]string{"without rules": "", "under a rule": keyedRules} {
		table, r := newTable(t, entries), newPlan()
		sent := request("GET /plain?page=2", "Connection: keep-alive", "User-Agent: Mozilla/5.0", "Accept: text/html,*/*;q=0.8",
			"Accept-Encoding: gzip, br", "Accept-Language: en-GB,en;q=0.9", "Cookie: a=1; b=2", "X-Forwarded-Proto: https")
		sent.Host = "example.com"
		req := new(message.Request)
		allocations := testing.AllocsPerRun(100, func() {
			fields := append(req.Header[:0], sent.Header...)
			*req = *sent
			req.Header = fields
			r.make(table, req)
		})
		if allocations != 0 || r.Key == "" {
			t.Errorf("%s: %v allocations for the key %q; want none", name, allocations, r.Key)
		}
	}
}

func TestShapingARequestAllocatesNothing(t *testing.T) {
	table, r := newTable(t, `
- {match: {query: preview, cookies: a, headers: X-A}, bypass: true}
- match: {headers: "accept=text/*"}
  request_headers: {remove: User-Agent}
  key: {drop_query: "utm_*", sort_query: true, ignore_cookies: "*", cookies: lang}
`, "LARDER_ESI=true"), newPlan()
	sent := request("GET /?utm_source=mail&b=2&a=1", "User-Agent: Mozilla/5.0", "Accept: text/html", "Cookie: _ga=1; lang=en; consent=1")
	sent.Host = "example.com"
	var req message.Request
	allocations := testing.AllocsPerRun(100, func() {
		req = *sent
		r.make(table, &req)
	})
	if got := r.Target + " " + text(r.Header); allocations != 0 || got != "/?a=1&b=2 Accept: text/html | Cookie: lang=en" {
		t.Errorf("%v allocations, for %s", allocations, got)
	}
}
