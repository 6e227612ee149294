package route

import (
	"net/netip"
	"slices"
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

func TestForwardedHTTPS(t *testing.T) {
	for field, want := range map[string]bool{
		"X-Forwarded-Proto: HTTPS":         true,
		"X-Forwarded-Proto: http":          false,
		`Forwarded: for=a;Proto="https"`:   true,
		"Forwarded: host=https;proto=http": false,
	} {
		if got := ForwardedHTTPS(request("GET /", field).Header); got != want {
			t.Errorf("%s: got %t", field, got)
		}
	}
}
