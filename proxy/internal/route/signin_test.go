package route

import (
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

func TestSignInAuthorizesItsConnectionUnderAnyRule(t *testing.T) {
	table := newTable(t, "- {match: {path: /keyed}, key: {headers: Authorization, ignore_cookies: '*'}}")
	for credentials, signsIn := range map[string]bool{
		"NTLM a": true, "ntlm": true, "negotiate\ta": true, "KERBEROS a": true,
		"Basic NTLM": false, "NTLMish a": false, "": false,
	} {
		connection := new(message.Connection)
		for _, req := range []*message.Request{
			request("GET /keyed", "Authorization: "+credentials), request("GET /"), request("GET /keyed", "Cookie: a=1"),
		} {
			req.Connection = connection
			r := routed(table, req)
			if r.OwnConnection != signsIn || req.SignedIn != signsIn || (r.Audience == rfc9111.Authorized) != signsIn {
				t.Errorf("after %q, %s %q: own connection %t, audience %d", credentials, req.Target, text(req.Header), r.OwnConnection, r.Audience)
			}
		}
	}
}
