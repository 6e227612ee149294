package config

import (
	"fmt"
	"net/netip"
	"regexp"

	"github.com/larder-cache/larder/internal/peerlist"
)

var fleetName = regexp.MustCompile(`^[\w.:/@+-]{0,200}$`)

func (c *Config) finishFleet(m *mistakes) {
	c.Redis.readFrom(c.RedisFile, m)
	if len(c.Redis.Addresses) > 0 && c.Namespace == "" {
		m.add("NAMESPACE", "required with "+c.redisVariable()+", so that different applications never share entries")
	}
	for name, value := range map[string]string{"NAMESPACE": c.Namespace, "REPLICA_NAME": c.ReplicaName} {
		if !fleetName.MatchString(value) {
			m.add(name, "may hold only up to 200 letters, digits and . _ - + : / @")
		}
	}
}

// redisVariable names the setting that the Redis URL came from.
func (c *Config) redisVariable() string {
	if c.RedisFile != "" {
		return prefix + "REDIS_URL_FILE"
	}
	return prefix + "REDIS_URL"
}

const minPeerSecret = 32

func (c *Config) finishPeers(m *mistakes) {
	if m.given[prefix+"PEERS"] == "" {
		return
	}
	c.Peers = c.Peers.words()
	if _, err := peerlist.Parse(c.Peers); err != nil {
		m.add("PEERS", err.Error())
		return
	}
	if len(c.Redis.Addresses) > 0 {
		m.add("PEERS", "cannot be set together with "+c.redisVariable()+": a fleet is made of peers, or goes through Redis")
	}
	if c.Namespace == "" {
		m.add("NAMESPACE", "required with "+prefix+"PEERS, so that different applications never share entries")
	}
	name := "PEER_SECRET"
	if c.PeerSecretFile != "" {
		name += "_FILE"
	}
	c.PeerSecret.readFrom(c.PeerSecretFile, "PEER_SECRET", "secret", m)
	if c.PeerSecret == "" {
		m.add(name, "required with "+prefix+"PEERS; openssl rand -hex 32 makes one")
	} else if len(c.PeerSecret) < minPeerSecret {
		m.add(name, fmt.Sprintf("the secret has %d characters, and needs at least %d; openssl rand -hex 32 makes one", len(c.PeerSecret), minPeerSecret))
	}
	if address, err := netip.ParseAddrPort(string(c.PeerAdvertise)); c.PeerAdvertise != "" && (err != nil || address.Addr().IsUnspecified() || address.Port() == 0) {
		m.add("PEER_ADVERTISE", "must be an IP address and a port")
	}
}
