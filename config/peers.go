package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Peer is a host that stands for one replica or several. A port of zero is this replica's own.
type Peer struct {
	Host string
	Port uint16
}

// Peers says where the other replicas are.
type Peers []Peer

var hostName = regexp.MustCompile(`^\w[\w.-]*$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Peers) UnmarshalText(text []byte) error {
	var items List
	_ = items.UnmarshalText(text)
	*p = nil
	for _, item := range items.words() {
		peer := Peer{Host: strings.TrimSuffix(strings.TrimPrefix(item, "["), "]")}
		if host, port, err := net.SplitHostPort(item); err == nil {
			number, _ := strconv.ParseUint(port, 10, 32)
			if peer = (Peer{host, uint16(number)}); number == 0 || number > 65535 {
				return fmt.Errorf("%q is not a host, or a host and a port from 1 to 65535", item)
			}
		}
		if _, err := netip.ParseAddr(peer.Host); err != nil && !hostName.MatchString(peer.Host) {
			return fmt.Errorf("%q does not name a host", item)
		}
		*p = append(*p, peer)
	}
	if len(*p) == 0 {
		return errors.New("names no host")
	}
	return nil
}

func (p Peers) String() string {
	items := make([]string, len(p))
	for i, peer := range p {
		if items[i] = peer.Host; peer.Port != 0 {
			items[i] = net.JoinHostPort(peer.Host, strconv.Itoa(int(peer.Port)))
		}
	}
	return strings.Join(items, ",")
}

const minPeerSecret = 32

func (c *Config) finishPeers(m *mistakes) {
	if len(c.Peers) == 0 {
		return
	}
	if len(c.Redis.Addresses) > 0 {
		m.add("PEERS", "cannot be set together with "+prefix+"REDIS_URL: a fleet is made of peers, or goes through Redis")
	}
	if c.Namespace == "" {
		m.add("NAMESPACE", "required with "+prefix+"PEERS, so that different applications never share entries")
	}
	name := "PEER_SECRET"
	if c.PeerSecretFile != "" {
		name += "_FILE"
	}
	if c.PeerSecret.readFrom(c.PeerSecretFile, "PEER_SECRET", "secret", m); c.PeerSecret == "" {
		m.add(name, "required with "+prefix+"PEERS; openssl rand -hex 32 makes one")
	} else if len(c.PeerSecret) < minPeerSecret {
		m.add(name, fmt.Sprintf("the secret has %d characters, and needs at least %d; openssl rand -hex 32 makes one", len(c.PeerSecret), minPeerSecret))
	}
	if address, err := netip.ParseAddrPort(string(c.PeerAdvertise)); c.PeerAdvertise != "" && (err != nil || address.Addr().IsUnspecified() || address.Port() == 0) {
		m.add("PEER_ADVERTISE", "must be an IP address and a port")
	}
}
