package route

import (
	"io"
	"os"
	"testing"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func TestShapingTheQueryLeavesTheRequestAsSent(t *testing.T) {
	for _, c := range []struct {
		key, sent, want string
		dropsUnnamed    bool
	}{
		{"drop_query: utm_*", "/?b=1&a=2", "/?b=1&a=2", false},
		{"drop_query: utm_*", "/?b=1&utm_x=2&&a=%41", "/?b=1&a=%41", false},
		{"drop_query: utm_*", "/?%75tm_x=2", "/", false},
		{"sort_query: true", "/?b=2&a=9&b=1&a", "/?a=9&a&b=2&b=1", false},
		{"keep_query: page", "/?page=1", "/?page=1", false},
		{"keep_query: page", "/?user=7&page=1", "/?page=1", true},
		{"keep_query: []", "/?page=1", "/", true},
	} {
		r := routed(newTable(t, "- key: {"+c.key+"}"), request("GET "+c.sent))
		if r.Target != c.want || keying.Split(r.Key).Target != c.want || r.Request.Target != c.sent {
			t.Errorf("%s, %s: target %q, key %q, request %q; want %q", c.key, c.sent, r.Target, r.Key, r.Request.Target, c.want)
		}
		if r.Shaped != (c.want != c.sent) || r.DropsUnnamed != c.dropsUnnamed {
			t.Errorf("%s, %s: shaped %t, drops unnamed %t", c.key, c.sent, r.Shaped, r.DropsUnnamed)
		}
	}
}

func TestShapingCookiesLeavesTheRequestAsSent(t *testing.T) {
	const sent = "Cookie: _ga=1; lang=en | Accept: */* | Cookie: user=7"
	for _, c := range []struct {
		key, want    string
		dropsUnnamed bool
	}{
		{"ignore_cookies: other", sent, false},
		{"ignore_cookies: _g*", "Accept: */* | Cookie: lang=en; user=7", false},
		{"ignore_cookies: '*'", "Accept: */*", true},
		{"ignore_cookies: '*', cookies: lang", "Accept: */* | Cookie: lang=en", true},
	} {
		r := routed(newTable(t, "- key: {"+c.key+"}"), request("GET /", "Cookie: _ga=1; lang=en", "Accept: */*", "Cookie: user=7"))
		if text(r.Header) != c.want || text(r.Request.Header) != sent {
			t.Errorf("%s: keyed %q, request %q; want %q", c.key, text(r.Header), text(r.Request.Header), c.want)
		}
		if r.Shaped != (c.want != sent) || r.DropsUnnamed != c.dropsUnnamed {
			t.Errorf("%s: shaped %t, drops unnamed %t", c.key, r.Shaped, r.DropsUnnamed)
		}
	}
}

const queryRule = "- key: {body: 4}"

func TestAQueryWithinTheLimitIsRead(t *testing.T) {
	table := newTable(t, queryRule)
	for _, c := range []struct {
		req  *message.Request
		want string
	}{
		{withBody(request("POST /", "Expect: 100-continue"), "1234"), "1234"},
		{chunked(request("QUERY /"), message.Bytes([]byte("1234"), nil)), "1234"},
		{request("POST /"), ""},
	} {
		r := routed(table, c.req)
		if !r.CachedPost || r.Bypass != vocab.None || string(r.Content) != c.want || r.SelectURL != nil {
			t.Errorf("%s: planned %+v; want a query of %q that invalidates nothing", c.req.Method, r.Plan, c.want)
		}
		if req := r.Request; req.Body != nil || req.Length != int64(len(c.want)) || len(req.Header)+len(r.Header) > 0 {
			t.Errorf("%s: left %+v; want no Body and no Expect", req.Method, req)
		}
	}
}

func TestAQueryThatCannotBeKeyedPassesWithItsWholeBody(t *testing.T) {
	table := newTable(t, queryRule)
	for name, c := range map[string]struct {
		req     *message.Request
		bypass  vocab.Reason
		content string
	}{
		"too long":          {withBody(request("POST /"), "12345"), vocab.RequestBody, "12345"},
		"too long, chunked": {chunked(request("POST /"), message.Bytes([]byte("123456789"), nil)), vocab.RequestBody, "123456789"},
		"conditional":       {withBody(request("POST /", `If-Match: "a"`), "12"), vocab.Method, "12"},
		"another method":    {withBody(request("PUT /"), "12"), vocab.Method, "12"},
	} {
		r := routed(table, c.req)
		if got, err := io.ReadAll(r.Request.Body); r.Bypass != c.bypass || r.Key != "" || string(got) != c.content {
			t.Errorf("%s: bypass %q, key %q, body %q, %v", name, r.Bypass, r.Key, got, err)
		}
	}
}

type brokenBody struct {
	message.Body
	err error
}

func (b brokenBody) Read([]byte) (int, error) { return 0, b.err }

func TestAQueryWhoseBodyFailsIsRefused(t *testing.T) {
	table := newTable(t, queryRule)
	for err, want := range map[error]filter.Refuse{
		io.ErrUnexpectedEOF:    {Status: 400, Cause: "the request's body is malformed or broke off"},
		os.ErrDeadlineExceeded: {Status: 408, Cause: "the request's body did not arrive in time"},
	} {
		if r := routed(table, chunked(request("POST /"), brokenBody{err: err})); r.Result.Status() != want.Status || r.Result.Cause != want.Cause || r.Key != "" {
			t.Errorf("%v: refusal %v with key %q; want %v", err, r.Result.Cause, r.Key, want)
		}
	}
}
