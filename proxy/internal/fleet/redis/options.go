package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/larder-cache/larder/proxy/internal/fleet"
)

// Options say where Redis is. Only Namespace and Addresses are required.
type Options struct {
	fleet.Options

	// Addresses has the host and port of the one server, or of some of a cluster's nodes, or
	// of the Sentinels.
	Addresses  []string
	Cluster    bool
	MasterName string // of the master that the Sentinels watch; empty without Sentinel
	DB         int

	Username, Password                 string
	SentinelUsername, SentinelPassword string

	TLS            bool
	RootCAs        *x509.CertPool // nil for the system's
	TLSServerNames []string       // what certificates may be for, besides the hosts in Addresses

	// Label names the server in the log. The default is the list of addresses.
	Label string
}

// New returns the function by which a cache joins a fleet on Redis. That function fails only if
// the options are invalid.
func New(opts Options) fleet.Join {
	return func(self fleet.Replica) (fleet.Fleet, error) {
		complete, err := opts.complete()
		if err != nil {
			return nil, err
		}
		return join(&complete, self), nil
	}
}

func (o Options) complete() (_ Options, err error) {
	switch {
	case len(o.Addresses) == 0:
		return o, errors.New("a fleet on Redis needs the server's address")
	case o.Cluster && (o.MasterName != "" || o.DB != 0):
		return o, errors.New("a Redis cluster has no master name, and only the database 0")
	case len(o.Addresses) > 1 && !o.Cluster && o.MasterName == "":
		return o, errors.New("several addresses of Redis need a cluster or Sentinel")
	case !o.TLS && (o.RootCAs != nil || len(o.TLSServerNames) > 0):
		return o, errors.New("certificates and server names for Redis need TLS")
	}
	o.Label = cmp.Or(o.Label, strings.Join(o.Addresses, ","))
	o.Options, err = o.Complete()
	return o, err
}

func newClient(o *Options) goredis.UniversalClient {
	client := &goredis.UniversalOptions{
		Addrs: o.Addresses, DB: o.DB, MasterName: o.MasterName, IsClusterMode: o.Cluster,
		Username: o.Username, Password: o.Password,
		SentinelUsername: o.SentinelUsername, SentinelPassword: o.SentinelPassword,

		// The defaults would hold a client's request for many seconds.
		MaxRetries: -1, DialerRetries: 1, ContextTimeoutEnabled: true,
		DialTimeout: o.Timeout, ReadTimeout: o.Timeout, WriteTimeout: o.Timeout, PoolTimeout: o.Timeout,

		// A thousand replicas share the server's connections.
		PoolSize: 16, MaxActiveConns: 32, ConnMaxIdleTime: time.Minute,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if o.TLS {
		client.TLSConfig = &tls.Config{RootCAs: o.RootCAs, MinVersion: tls.VersionTLS12} // The cluster client looks at whether this is set.
		client.Dialer = tlsDialer{o}.dial
	}
	return goredis.NewUniversalClient(client)
}

// SetProcessLog sends go-redis's own messages, which repeat the errors that it returns, to a
// log's debug level in place of standard error. go-redis has one logger for the whole process,
// so this is for a program to call, and not for a library.
func SetProcessLog(log *slog.Logger) { goredis.SetLogger(debugLog{log}) }

type debugLog struct{ log *slog.Logger }

func (d debugLog) Printf(ctx context.Context, format string, args ...any) {
	d.log.DebugContext(ctx, fmt.Sprintf(format, args...))
}
