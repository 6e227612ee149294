package mesh

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/peerlist"
)

func TestNamesAsDNSChanges(t *testing.T) {
	var byHost map[string]string // a host that is not here gets no answer
	r := resolver{
		entries: []peerlist.Entry{{Host: "pods"}, {Host: "spare", Port: 9}}, port: 7, timeout: time.Second,
		lookup: func(_ context.Context, _, host string) ([]netip.Addr, error) {
			ip, answered := byHost[host]
			if ip == "" {
				return nil, &net.DNSError{IsNotFound: answered}
			}
			var ips []netip.Addr
			for text := range strings.FieldsSeq(ip) {
				ips = append(ips, netip.MustParseAddr(text))
			}
			return ips, nil
		},
	}
	for _, step := range []struct {
		answers map[string]string
		want    string // the addresses, whether each is withdrawn, and the names in doubt
	}{
		{nil, "map[] [pods spare]"},
		{map[string]string{"pods": "", "spare": ""}, "map[] [pods spare]"},
		{map[string]string{"pods": "2001:db8::9 ::ffff:192.0.2.1", "spare": ""}, "map[192.0.2.1:7:false] []"},
		{map[string]string{"pods": "192.0.2.2", "spare": "2001:db8::1"}, "map[192.0.2.2:7:false [2001:db8::1]:9:false] []"},
		{nil, "map[192.0.2.2:7:false [2001:db8::1]:9:false] []"},
		{map[string]string{"spare": ""}, "map[192.0.2.2:7:false [2001:db8::1]:9:true] []"},
	} {
		byHost = step.answers
		a := r.resolve(t.Context())
		if got := fmt.Sprint(a.addresses, slices.Sorted(maps.Keys(a.failures))); got != step.want {
			t.Errorf("with the answers %v: %s, want %s", step.answers, got, step.want)
		}
	}
}

func TestLoopbackIsAdvertisedOnlyIfAllPeersAreThere(t *testing.T) {
	for _, complete := range []bool{true, false} {
		at, _ := advertise("", netip.MustParseAddrPort("[::]:7"), answers{addresses: map[string]bool{"127.0.0.1:7": false}, complete: complete})
		if at.Addr().IsLoopback() != complete {
			t.Errorf("if every name is found (%v), the address is %v", complete, at)
		}
	}
}

// Releases must agree on the keys.
func TestKeysOfVersion1(t *testing.T) {
	c, err := newCredentials("a secret of thirty-two characters", "shop", "id")
	if got := fmt.Sprintf("%x %x", c.gossip[:8], c.public[:8]); err != nil || got != "9819ee1e6b07207c 546f6587221d7d3b" {
		t.Errorf("the keys start with %s, %v", got, err)
	}
}
