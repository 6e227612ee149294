package config

import (
	"fmt"
	"net/netip"
	"strings"
)

// Networks is a set of IP addresses, written as CIDR ranges, addresses, private or none.
type Networks []netip.Prefix

const privateNetworks = "127.0.0.0/8,::1,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,fc00::/7"

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Networks) UnmarshalText(text []byte) error {
	*n = nil
	if strings.EqualFold(string(text), "none") {
		return nil
	}
	for _, item := range splitList(strings.ReplaceAll(string(text), "private", privateNetworks)) {
		network, err := netip.ParsePrefix(item)
		if ip, ipErr := netip.ParseAddr(item); ipErr == nil {
			network, err = ip.Unmap().Prefix(ip.Unmap().BitLen())
		}
		if err != nil {
			return fmt.Errorf("%q is not an IP address or a CIDR range", item)
		}
		*n = append(*n, network)
	}
	return nil
}

// Contains reports whether ip is in the set.
func (n Networks) Contains(ip netip.Addr) bool {
	for _, network := range n {
		if network.Contains(ip) {
			return true
		}
	}
	return false
}

func (n Networks) String() string {
	if len(n) == 0 {
		return "none"
	}
	return joinList(n)
}
