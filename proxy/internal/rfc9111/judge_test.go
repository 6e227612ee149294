package rfc9111

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const (
	sec = time.Second
	cc  = "Cache-Control: "
	cdn = "CDN-Cache-Control: "
)

var (
	now      = time.Date(2024, 3, 10, 12, 0, 0, 0, time.UTC)
	defaults = Policy{NegativeTTL: 5 * sec, IfError: 300 * sec}
)

func at(offset time.Duration) string { return now.Add(offset).Format(http.TimeFormat) }

// header reads lines that are separated by "|".
func header(lines string) (h message.Header) {
	for line := range strings.SplitSeq(lines, "|") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			h = append(h, message.Field{Name: name, Value: value})
		}
	}
	return h
}

func judge(status int, lines string, audience Audience, p Policy) Verdict {
	return Judge(status, header(lines), Circumstances{Audience: audience, Sent: now, Received: now}, &p)
}

func TestLifetime(t *testing.T) {
	for lines, want := range map[string]time.Duration{
		cc + "MAX-Age=060":                                        60 * sec,
		cc + `max-age="60"`:                                       60 * sec,
		cc + "max-age=60, max-age=30":                             30 * sec,
		cc + "max-age=30|" + cc + "max-age=60":                    30 * sec,
		cc + `x="max-age=1, no-store", max-age=60`:                60 * sec,
		cc + "max-age=99999999999999999999":                       1 << 31 * sec,
		cc + "s-maxage=60, max-age=1":                             60 * sec,
		cc + "max-age=60|Expires: 0":                              60 * sec,
		cc + "max-age=60, no-store, must-understand":              60 * sec,
		cc + "max-age=60, no-cache":                               0,
		cc + "max-age=-1":                                         0,
		cc + "max-age=1.5":                                        0,
		cc + "max-age = 60":                                       0,
		cc + "max-age='60'":                                       0,
		"Expires: " + at(60*sec):                                  60 * sec,
		"Expires: " + at(60*sec) + "|Date: " + at(-sec):           61 * sec,
		"Expires: 0|Last-Modified: " + at(-time.Hour):             0,
		"Last-Modified: " + at(-100*sec):                          10 * sec,
		"Last-Modified: " + at(-24*time.Hour):                     300 * sec,
		"Last-Modified: " + at(time.Hour):                         0,
		cdn + "max-age=60|" + cc + "no-store":                     60 * sec,
		cdn + "max-age=60, no-store=?0":                           60 * sec,
		cdn + "no-cache|" + cc + "max-age=9":                      0,
		cdn + "max-age=60, &|" + cc + "max-age=9":                 9 * sec,
		cdn + `max-age="60"|` + cc + "max-age=9":                  9 * sec,
		cdn + "|" + cc + "max-age=9":                              9 * sec,
		"Surrogate-Control: max-age=60+5|" + cc + "max-age=9":     60 * sec,
		"Surrogate-Control: max-age=60;other|" + cc + "max-age=9": 9 * sec,
		"Surrogate-Control: max-age=60|" + cdn + "max-age=9":      9 * sec,
	} {
		if v := judge(200, "ETag: \"1\"|"+lines, Anonymous, defaults); v.Refusal != vocab.None || v.Lifetime != want {
			t.Errorf("%s: lifetime %v, refusal %q; want %v", lines, v.Lifetime, v.Refusal, want)
		}
	}
}

func TestRefusal(t *testing.T) {
	const fresh = cc + "max-age=60"
	guess := "Last-Modified: " + at(-time.Hour)
	for _, c := range []struct {
		status   int
		lines    string
		audience Audience
		want     vocab.Reason
	}{
		{200, "", Anonymous, vocab.NoFreshness},
		{200, fresh + ", No-Store", Anonymous, vocab.NoStore},
		{200, fresh + ", public, private", Anonymous, vocab.Private},
		{200, fresh + `, private=""`, Anonymous, vocab.Private},
		{200, fresh + `, private="Vary"`, Anonymous, vocab.Private},
		{200, fresh + `, x="open, private`, Anonymous, vocab.Private},
		{200, fresh + "|" + cdn + "private", Anonymous, vocab.Private},
		{200, fresh + "|Surrogate-Control: no-store", Anonymous, vocab.NoStore},
		{200, cdn + "public|Expires: " + at(time.Hour), Anonymous, vocab.NoFreshness},
		{200, cc + "no-cache", Anonymous, vocab.NoCache},
		{200, cc + "max-age=0", Anonymous, vocab.Expired},
		{200, fresh + "|Vary: a, *", Anonymous, vocab.VaryStar},
		{200, fresh + "|Set-Cookie: a=1", Anonymous, vocab.SetCookie},
		{200, fresh + "|Content-Type: Text/Event-Stream; a=b", Anonymous, vocab.EventStream},
		{206, fresh, Anonymous, vocab.Status},
		{304, fresh, Anonymous, vocab.Status},
		{599, fresh + ", must-understand", Anonymous, vocab.Status},
		{299, fresh, Anonymous, vocab.None},
		{302, guess, Anonymous, vocab.Status},
		{302, guess + "|" + cc + "public", Anonymous, vocab.None},
		{404, guess, Anonymous, vocab.None},
		{500, cc + "no-store", Anonymous, vocab.NoStore},
		{500, cc + "no-cache", Anonymous, vocab.NoCache},
		{500, cc + "private", Anonymous, vocab.Private},
		{500, "Set-Cookie: a=1", Anonymous, vocab.SetCookie},
		{200, fresh, WithCookie, vocab.None},
		{200, guess, WithCookie, vocab.Cookie},
		{200, guess + "|" + cc + "public", Authorized, vocab.Authorization},
		{200, fresh, Authorized, vocab.Authorization},
		{200, fresh + ", proxy-revalidate", Authorized, vocab.Authorization},
		{200, fresh + ", public", Authorized, vocab.None},
		{200, fresh + ", must-revalidate", Authorized, vocab.None},
		{200, cc + "s-maxage=60", Authorized, vocab.None},
	} {
		if got := judge(c.status, c.lines, c.audience, defaults).Refusal; got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
		// What may not be stored from a request may not be served to it.
		if v := judge(c.status, c.lines, Anonymous, defaults); v.Refusal == vocab.None && (v.Audience >= c.audience) != (c.want == vocab.None) {
			t.Errorf("%+v: stored for audience %d", c, v.Audience)
		}
	}
}

func TestPolicy(t *testing.T) {
	const cookie = cc + "max-age=60|Set-Cookie: a=1"
	for _, c := range []struct {
		status   int
		lines    string
		policy   Policy
		lifetime time.Duration
		negative bool
		withheld string
	}{
		{200, "Last-Modified: " + at(-time.Hour), Policy{DefaultTTL: 9 * sec}, 9 * sec, false, ""},
		{200, cc + "max-age=60", Policy{DefaultTTL: 9 * sec}, 60 * sec, false, ""},
		{200, cc + "max-age=60", Policy{TTL: 9 * sec}, 9 * sec, false, ""},
		{200, cc + "private, max-age=60", Policy{OverridePrivate: true}, 60 * sec, false, ""},
		{200, cookie, Policy{StripCookies: true}, 60 * sec, false, "Set-Cookie"},
		{200, cookie, Policy{StoreCookies: true}, 60 * sec, false, ""},
		{200, cookie + "|" + cc + `no-cache="set-cookie, A", private=B`, defaults, 60 * sec, false, "set-cookie A B"},
		{400, cc + "max-age=60", defaults, 5 * sec, false, ""},
		{500, cc + "max-age=60", defaults, 60 * sec, false, ""},
		{500, "", defaults, 5 * sec, true, ""},
		{501, "", Policy{DefaultTTL: time.Hour, NegativeTTL: 5 * sec}, 5 * sec, true, ""},
		{503, "Retry-After: 20", defaults, 20 * sec, true, ""},
		{503, "Retry-After: " + at(time.Hour), defaults, 30 * sec, true, ""},
		{503, "Retry-After: soon", defaults, 5 * sec, true, ""},
		{503, "Retry-After: 20", Policy{}, 0, true, ""},
	} {
		v := judge(c.status, c.lines, Anonymous, c.policy)
		if v.Refusal != vocab.None || v.Lifetime != c.lifetime || v.Negative != c.negative || !slices.Equal(v.Withheld, strings.Fields(c.withheld)) {
			t.Errorf("%+v: got %+v", c, v)
		}
	}
}

func TestStaleWindows(t *testing.T) {
	for directives, want := range map[string][2]time.Duration{ // the ages at which each use ends
		"max-age=10": {17, 310},
		"max-age=10, stale-while-revalidate=20, stale-if-error=0":   {30, 10},
		"max-age=10, must-revalidate, stale-if-error=50":            {10, 10},
		"max-age=10, proxy-revalidate":                              {10, 10},
		"no-cache, stale-while-revalidate=20":                       {0, 0},
		"s-maxage=10":                                               {10, 10},
		"s-maxage=10, stale-while-revalidate=20, stale-if-error=50": {30, 60},
	} {
		v := judge(200, "ETag: \"1\"|"+cc+directives, Anonymous, Policy{WhileRevalidate: 7 * sec, IfError: 300 * sec})
		for i, usable := range []func(time.Duration) bool{v.UsableWhileRevalidating, v.UsableOnError} {
			if end := want[i] * sec; !usable(end-1) || usable(end) || v.Retention(end-1) <= 0 {
				t.Errorf("%s: got %+v, want window %d to end at %v", directives, v.Freshness, i, end)
			}
		}
	}
}

func TestAge(t *testing.T) {
	for lines, want := range map[string]time.Duration{ // the request took two seconds
		"": 0, "Age: 10": 12 * sec, "Age: 10, 50": 12 * sec, "Age: 10|Age: 50": 12 * sec, "Age: -1": 0, "Age: 1.5": 0,
		"Age: 99999999999999999999": (1<<31 + 2) * sec, "Date: " + at(time.Hour): 0,
		"Age: 10|Date: " + at(-30*sec): 30 * sec, "Age: 50|Date: " + at(-30*sec): 52 * sec,
	} {
		if v := Judge(200, header(cc+"max-age=60|"+lines), Circumstances{Sent: now.Add(-2 * sec), Received: now}, &defaults); v.Age != want {
			t.Errorf("%q: age %v, want %v", lines, v.Age, want)
		}
	}
}

func TestRequestDirectives(t *testing.T) {
	for lines, want := range map[string]bool{ // for a response 20 s into its 60
		"": false, cc + "no-cache": true, "Pragma: no-cache": true, "Pragma: no-cache|" + cc + "x": false,
		cc + "max-age=0": true, cc + "max-age=19": true, cc + "max-age=21": false, cc + "min-fresh=40": false, cc + "min-fresh=41": true,
	} {
		if got := ParseRequestDirectives(header(lines)).Refuse(Freshness{Lifetime: 60 * sec}, 20*sec); got != want {
			t.Errorf("%q: refuses = %v", lines, got)
		}
	}
	if w := ParseRequestDirectives(header(cc + "No-Store, only-if-cached")); !w.NoStore || !w.OnlyIfCached {
		t.Errorf("got %+v", w)
	}
}

func FuzzDirectives(f *testing.F) {
	for _, seed := range []string{`max-age=60, private="a, b"`, "s-maxage=1;larder, stale-if-error=9", `x="`, "a=@", `a=%"%`, "a=%", "a=(1 2);b=:YQ==:"} {
		f.Add(seed, "10", uint16(0), uint8(0))
	}
	f.Fuzz(func(t *testing.T, value, age string, code uint16, credentials uint8) {
		status, fetch := 200+int(code%400), Circumstances{Audience: Audience(credentials % 3), Sent: now, Received: now}
		for _, name := range []string{"Cache-Control", "CDN-Cache-Control", "Surrogate-Control"} {
			h := message.Header{{Name: name, Value: value}, {Name: "Age", Value: age}, {Name: "Retry-After", Value: age}}
			v := Judge(status, h, fetch, &defaults)
			for _, d := range []time.Duration{v.Lifetime, v.WhileRevalidate, v.IfError, v.Age} {
				if d < 0 || d > maxDelta {
					t.Errorf("%s: out of bounds: %+v", name, v)
				}
			}
			if v.Refusal == vocab.None && v.Audience < fetch.Audience {
				t.Errorf("%s: stored from a request that it may not serve: %+v", name, v)
			}
		}
		for _, list := range []string{"private, " + value, value + ", private"} {
			if v := Judge(status, message.Header{{Name: "Cache-Control", Value: list}}, fetch, &defaults); v.Refusal == vocab.None {
				t.Errorf("%q is stored", list)
			}
		}
		h := message.Header{{Name: "Cache-Control", Value: value}, {Name: "Cache-Control", Value: "s-maxage=7, no-cache"}}
		if d := responseDirectives(h); d.sMaxAge.value > 7*sec || !ParseRequestDirectives(h).Refuse(Freshness{}, 0) {
			t.Errorf("%q hides the line after it", value)
		}
	})
}
