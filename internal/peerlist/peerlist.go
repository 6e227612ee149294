// Package peerlist reads the items of LARDER_PEERS.
package peerlist

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Entry is a host that stands for one replica or several. A port of zero means the port
// on which this replica listens.
type Entry struct {
	Host string
	Port uint16
}

var hostName = regexp.MustCompile(`^\w[\w.-]*$`)

// Parse reads items that are each a name or an IP address, with or without a port.
func Parse(items []string) ([]Entry, error) {
	var entries []Entry
	for _, item := range items {
		entry := Entry{Host: strings.TrimSuffix(strings.TrimPrefix(item, "["), "]")}
		if host, port, err := net.SplitHostPort(item); err == nil {
			number, err := strconv.ParseUint(port, 10, 16)
			if err != nil || number == 0 {
				return nil, fmt.Errorf("%q is not a host, or a host and a port from 1 to 65535", item)
			}
			entry = Entry{host, uint16(number)}
		}
		if _, err := netip.ParseAddr(entry.Host); err != nil && !hostName.MatchString(entry.Host) {
			return nil, fmt.Errorf("%q does not name a host", item)
		}
		entries = append(entries, entry)
	}
	if len(entries) == 0 {
		return nil, errors.New("names no host")
	}
	return entries, nil
}
