package route

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestTheFieldsThatGoUpstream(t *testing.T) {
	const defaults = " | X-Forwarded-Proto: http | X-Forwarded-Host: Example.com"
	table := newTable(t, "")
	for name, c := range map[string]struct {
		req  *message.Request
		want string
	}{
		"direct": {from(stranger, request("GET /", "a: 1")), "a: 1 | X-Forwarded-For: 192.0.2.7" + defaults + " | Via: 1.1 larder-1"},
		"relayed": {
			request("GET /", "X-Forwarded-For: 192.0.2.1", "Via: 2 edge", "X-Forwarded-For: 192.0.2.2",
				"X-Forwarded-Proto: https", "X-Forwarded-Host: a.test", "Forwarded: for=192.0.2.1"),
			"X-Forwarded-Proto: https | X-Forwarded-Host: a.test | X-Forwarded-For: 192.0.2.1, 192.0.2.2, 10.0.0.1" +
				" | Forwarded: for=192.0.2.1, for=10.0.0.1 | Via: 2 edge, 1.1 larder-1",
		},
		"forged": {
			from(netip.MustParseAddr("2001:db8::1"), request("GET /", "Forwarded: for=10.0.0.2", "X-Forwarded-For: 10.0.0.2")),
			"X-Forwarded-For: 2001:db8::1" + defaults + ` | Forwarded: for="[2001:db8::1]" | Via: 1.1 larder-1`,
		},
		"HTTP/2 without a host": {
			&message.Request{Method: "GET", Scheme: "https", Target: "/", Version: "2", Peer: stranger},
			"X-Forwarded-For: 192.0.2.7 | X-Forwarded-Proto: https | Via: 2 larder-1",
		},
	} {
		c.req.Header = slices.Grow(c.req.Header, 8) // Appending in place would show in this room.
		r := routed(table, c.req)
		length, room := len(c.req.Header), c.req.Header[:cap(c.req.Header)]
		before := slices.Clone(room)
		res, err := r.Origin.Do(t.Context(), r.Request, nil)
		must(t, err)
		if got := text(res.Header); got != c.want {
			t.Errorf("%s:\ngot  %s\nwant %s", name, got, c.want)
		}
		if len(c.req.Header) != length || !slices.Equal(room, before) {
			t.Errorf("%s: the caller's fields became %v", name, room)
		}
	}
}

// told returns some fields of what the upstream gets for a routed request.
func told(t *testing.T, r *plan, header message.Header, names ...string) string {
	t.Helper()
	req := *r.Request
	req.Header = header
	res, err := r.Origin.Do(t.Context(), &req, nil)
	must(t, err)
	values := make([]string, len(names))
	for i, name := range names {
		values[i] = res.Header.Joined(name)
	}
	return strings.Join(values, " | ")
}

func TestForwardedFillsInTheOtherFields(t *testing.T) {
	table := newTable(t, "")
	for forwarded, want := range map[string]string{
		"for=192.0.2.1;proto=https;host=a.test":                      "192.0.2.1, 10.0.0.1 | https | a.test",
		`For="[2001:db8::1]:80"; PROTO="HTTPS" ; Host="a.test:8443"`: "2001:db8::1, 10.0.0.1 | https | a.test:8443",
		`for="192.0.2.1:_p";proto=https, for=10.0.0.2;proto=http`:    "192.0.2.1, 10.0.0.2, 10.0.0.1 | https | Example.com",
		"for=_hidden, for=unknown, for=2001:db8::1;host=a.test":      "unknown, unknown, 2001:db8::1, 10.0.0.1 | http | a.test",
		`proto=javascript;host="a.test/x y"`:                         "10.0.0.1 | http | Example.com",
		"by=10.0.0.2":                                                "10.0.0.1 | http | Example.com",
	} {
		r := routed(table, request("GET /", "Forwarded: "+forwarded))
		if got := told(t, r, r.Header, "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host"); got != want {
			t.Errorf("%s:\ngot  %s\nwant %s", forwarded, got, want)
		}
	}
}

func TestRequestsWithOneKeyTellTheUpstreamOneSchemeAndHost(t *testing.T) {
	table := newTable(t, "  - match: {path: /}\n    key: {ignore_cookies: [a]}\n")
	byKey := map[string]string{}
	for _, forwarded := range []string{
		"X-Other: 1", "Forwarded: for=192.0.2.1", "Forwarded: proto=https;host=a.test", "Forwarded: for=_a, proto=https, host=a.test",
		`Forwarded: x="y;proto=https;host=a.test;z"`, "Forwarded: host=;host=a.test",
	} {
		for _, proto := range []string{"X-Other: 1", "X-Forwarded-Proto: http", "X-Forwarded-Proto: https"} {
			for _, host := range []string{"X-Other: 1", "X-Forwarded-Host: Example.com", "X-Forwarded-Host: b.test"} {
				r := routed(table, request("GET /", forwarded, proto, host, "Cookie: a=1"))
				for _, header := range []message.Header{r.Header, r.Request.Header} {
					got := told(t, r, header, "X-Forwarded-Proto", "X-Forwarded-Host")
					if before, ok := byKey[r.Key]; ok && before != got {
						t.Errorf("the key %q stands for both %s and %s", r.Key, before, got)
					}
					byKey[r.Key] = got
				}
			}
		}
	}
}

func TestTheProxysOwnFieldsAreKept(t *testing.T) {
	for _, line := range []string{"GET /", "POST /"} {
		r := routed(newTable(t, ""), request(line, "Forwarded: proto=https;host=a.test", "X-Forwarded-Proto: http", "X-Forwarded-Host: Example.com"))
		if got := told(t, r, r.Header, "X-Forwarded-Proto", "X-Forwarded-Host"); got != "http | Example.com" {
			t.Errorf("%s: got %s", line, got)
		}
	}
}

func TestOnlyAFieldThatContradictsForwardedJoinsTheKey(t *testing.T) {
	for forwarded, want := range map[string]string{
		"for=192.0.2.1": "http://example.com/",
		"proto=https":   "http://example.com/\nx-forwarded-proto=http\nforwarded-proto=https",
	} {
		if r := routed(newTable(t, ""), request("GET /", "Forwarded: "+forwarded, "X-Forwarded-Proto: http")); r.Key != want {
			t.Errorf("%s: the key is %q; want %q", forwarded, r.Key, want)
		}
	}
}

func TestRoutingByForwardedAllocatesNothing(t *testing.T) {
	table, r := newTable(t, ""), newPlan()
	req := request("GET /", `Forwarded: for=192.0.2.1;proto=HTTPS;host="a.test"`, "X-Forwarded-Proto: http")
	if allocations := testing.AllocsPerRun(100, func() {
		r.make(table, req)
	}); allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}

func TestForwardedHTTPS(t *testing.T) {
	for field, want := range map[string]bool{
		"X-Forwarded-Proto: HTTPS":         true,
		"X-Forwarded-Proto: http":          false,
		`Forwarded: for=a;Proto="https"`:   true,
		"Forwarded: host=https;proto=http": false,
	} {
		if got := request("GET /", field).Header.ForwardedHTTPS(); got != want {
			t.Errorf("%s: got %t", field, got)
		}
	}
}
