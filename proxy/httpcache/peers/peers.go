// Package peers lets the copies of a Go service act as one cache, with no other server. A URL is
// fetched once between them, and a purge reaches them all.
//
//	c, err := httpcache.New(httpcache.Options{Fleet: peers.New(peers.Options{
//		Namespace: "shop", Peers: []string{"shop-peers.default.svc"}, Secret: secret,
//	})})
package peers

import (
	"net"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
)

// Options say where the peers are. Namespace, Peers and Secret are required.
type Options struct {
	// Namespace names the service. Replicas share only within a namespace.
	Namespace string
	// Peers lists every replica, by addresses or by DNS names that are looked up again and again.
	// An item without a port stands for the port on which this replica listens.
	Peers []string
	// Secret is what the peers prove to each other, and encrypt with. It must be random, and have
	// at least 32 characters.
	Secret string
	// Listen is where peers connect, by TCP and UDP. The default is ":7946".
	Listen string
	// Listener is that TCP port, if the caller has opened it. The cache closes it.
	Listener net.Listener
	// Advertise is the IP address and port at which the peers reach this replica, if it is behind NAT.
	Advertise string
	// Timeout is how long a request waits for a peer before it fetches alone. The default is 500 ms.
	Timeout time.Duration
}

// New returns the fleet for one cache. httpcache.New fails if the options are invalid or the port
// cannot be opened, but not if other replicas cannot be reached.
func New(opts Options) httpcache.Fleet {
	return peers.New(peers.Options{
		Options: fleet.Options{Namespace: opts.Namespace, Timeout: opts.Timeout}, Peers: opts.Peers, Secret: opts.Secret,
		Listen: opts.Listen, Listener: opts.Listener, Advertise: opts.Advertise,
	})
}
