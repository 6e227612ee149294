// Package redis lets the copies of a Go service act as one cache through Redis or Valkey. A URL is
// fetched once between them, and a purge reaches them all.
//
//	c, err := httpcache.New(httpcache.Options{Fleet: redis.New(redis.Options{
//		Namespace: "shop", Addresses: []string{"redis:6379"},
//	})})
//
// While Redis cannot be reached, its client library also writes to standard error. That logger
// belongs to the process, so this package leaves it alone; go-redis's SetLogger replaces it.
package redis

import (
	"crypto/x509"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
)

// Options say where Redis is. Namespace and Addresses are required.
type Options struct {
	// Namespace names the service. Replicas share only within a namespace.
	Namespace string
	// Addresses has the host and port of the one server, or of some of a cluster's nodes, or of
	// the Sentinels.
	Addresses []string
	Cluster   bool
	// MasterName is that of the master which the Sentinels watch. It is empty without Sentinel.
	MasterName string
	DB         int

	Username, Password                 string
	SentinelUsername, SentinelPassword string

	TLS     bool
	RootCAs *x509.CertPool // nil for the system's
	// TLSServerNames are names that certificates may have, besides the hosts in Addresses.
	TLSServerNames []string

	// Timeout is how long a request waits for Redis before it fetches alone. The default is 500 ms.
	Timeout time.Duration
}

// New returns the fleet for one cache. httpcache.New fails if the options are invalid, but not if
// Redis cannot be reached: the cache then works alone until it can.
func New(opts Options) httpcache.Fleet {
	return redis.New(redis.Options{
		Options: fleet.Options{Namespace: opts.Namespace, Timeout: opts.Timeout}, Addresses: opts.Addresses,
		Cluster: opts.Cluster, MasterName: opts.MasterName, DB: opts.DB,
		Username: opts.Username, Password: opts.Password, SentinelUsername: opts.SentinelUsername, SentinelPassword: opts.SentinelPassword,
		TLS: opts.TLS, RootCAs: opts.RootCAs, TLSServerNames: opts.TLSServerNames,
	})
}
