package e2e

import "testing"

const allow = "Allow: GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE"

func TestMaxForwardsIsCountedDown(t *testing.T) {
	l := mirror(t)
	for _, c := range []struct{ method, sent, want string }{
		{"OPTIONS", "5", "4"}, {"TRACE", "1", "0"}, {"TRACE", "010", "9"},
		{"OPTIONS", "99999999999999999999", "9223372036854775806"},
		{"OPTIONS", "-1", "-1"}, {"TRACE", "0, 0", "0, 0"}, {"GET", "0", "0"}, {"POST", "5", "5"},
	} {
		got := l.send(c.method + " / HTTP/1.1\nHost: a\nmax-forwards: " + c.sent + "\nX-After: 1\n\n").answer(t).body
		contains(t, "request", got, "\nmax-forwards: "+c.want+"\nX-After: 1\n")
	}
}

func TestLarderIsTheFinalRecipientAtMaxForwardsZero(t *testing.T) {
	l, o := setup(t, cacheable)
	w := dial(t, l.addr)
	for _, target := range []string{"*", "/page"} {
		w.say("OPTIONS " + target + " HTTP/1.1\nHost: a\nMax-Forwards: 0\n\n")
		w.answer(t).is(200, "PASS", "").has(allow, "Content-Length: 0").because("max-forwards")
	}
	w.say("TRACE /page?key=secret HTTP/1.1\nHost: a\nAuthorization: secret\nVia: 1.1 front\nCookie: secret\n" +
		"X-Signed-By-Front: secret\nX-Forwarded-For: 10.0.0.1\nMax-Forwards: 00\n\n")
	w.answer(t).is(200, "PASS", "TRACE /page HTTP/1.1\r\nHost: a\r\nVia: 1.1 front\r\nMax-Forwards: 00\r\n\r\n").has("Content-Type: message/http")
	o.expectRequests(0)
}

func TestARefusedConnectSaysWhatIsAllowed(t *testing.T) {
	l, o := setup(t, cacheable)
	l.send("CONNECT site.test:443 HTTP/1.1\nHost: site.test:443\n\n").answer(t).was(405, "PASS").has(allow)
	o.expectRequests(0)
}
