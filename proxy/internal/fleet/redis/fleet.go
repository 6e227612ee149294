// Package redis makes replicas act as one cache through Redis or Valkey: a
// shared tier with leases, and a log of purges that every replica follows.
//
// A purge deletes nothing in Redis, where eviction could make that incomplete.
// Each shared value is stamped with the place in the log from before its fetch
// began, and a reader checks it against the purges since. Whatever cannot be
// checked is a miss, and a replica that has lost its place empties itself.
package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Fleet implements fleet.Fleet.
type Fleet struct {
	cfg     *config.Config
	log     zerolog.Logger
	self    *fleet.Local
	redis   goredis.UniversalClient
	prefix  string // of every key
	timeout time.Duration

	history history
	outbox  fleet.Signal // wakes the publisher

	following atomic.Bool // the history is up to date
	cutOff    atomic.Bool // the last try to bring it up to date failed
	tierDown  atomic.Bool // a shared value could not be reached
	members   atomic.Pointer[roster]

	refusesTime bool // Scripts may not call TIME. Only the follower uses this.

	life   context.Context //nolint:containedctx // background work ends with it
	stop   context.CancelFunc
	writes sync.RWMutex // held for reading by each write in the background
}

var silenceLibrary sync.Once

// Join starts following the log. It waits briefly for Redis, so that a normal
// start serves as a member from the first request, and never fails.
func Join(cfg *config.Config, log zerolog.Logger, self fleet.Replica) *Fleet {
	silenceLibrary.Do(func() { goredis.SetLogger(debugLog{log}) })
	f := &Fleet{
		cfg: cfg, log: log, self: fleet.NewLocal(self, cfg.ReplicaName, log), redis: newClient(cfg),
		prefix: "larder:" + cfg.Namespace + ":", timeout: cfg.RedisTimeout.Duration,
		outbox: fleet.NewSignal(),
	}
	f.history.local = f.self.Log
	f.members.Store(&roster{names: []string{}})
	f.life, f.stop = context.WithCancel(context.Background())
	tried := make(chan struct{})
	go f.follow(sync.OnceFunc(func() { close(tried) }))
	go f.publish()
	select {
	case <-tried:
	case <-time.After(2 * f.timeout):
	}
	return f
}

func newClient(cfg *config.Config) goredis.UniversalClient {
	url, timeout := &cfg.Redis, cfg.RedisTimeout.Duration
	opts := &goredis.UniversalOptions{
		Addrs: url.Addresses, DB: url.DB, MasterName: url.MasterName, IsClusterMode: url.Cluster,
		Username: url.Username, Password: string(url.Password),
		SentinelUsername: url.SentinelUsername, SentinelPassword: string(url.SentinelPassword),

		// The defaults would hold a client's request for many seconds.
		MaxRetries: -1, DialerRetries: 1, ContextTimeoutEnabled: true,
		DialTimeout: timeout, ReadTimeout: timeout, WriteTimeout: timeout, PoolTimeout: timeout,

		// A thousand replicas share the server's connections.
		PoolSize: 16, MaxActiveConns: 32, ConnMaxIdleTime: time.Minute,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if url.TLS {
		opts.TLSConfig = &tls.Config{RootCAs: cfg.RedisCA.Pool, MinVersion: tls.VersionTLS12} // The cluster client looks at whether this is set.
		opts.Dialer = tlsDialer{url: url, roots: cfg.RedisCA.Pool, timeout: timeout}.dial
	}
	return goredis.NewUniversalClient(opts)
}

// debugLog takes go-redis's own messages, which repeat the errors it returns.
type debugLog struct{ log zerolog.Logger }

func (d debugLog) Printf(_ context.Context, format string, args ...any) {
	d.log.Debug().Msgf(format, args...)
}

// The log, the members and the confirmations share a hash tag, and so a node.
func (f *Fleet) logKey(name string) string { return f.prefix + "{" + f.cfg.Namespace + "}:" + name }

// bounded returns the context for one command.
func (f *Fleet) bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(f.life, f.timeout)
}

// run runs a script whose reply is a list of strings.
func (f *Fleet) run(script *goredis.Script, keys []string, args ...string) ([]string, error) {
	ctx, cancel := f.bounded()
	defer cancel()
	untyped := make([]any, len(args))
	for i, arg := range args {
		untyped[i] = arg
	}
	return script.Run(ctx, f.redis, keys, untyped...).StringSlice()
}

// backOff is the pause after a failure. A cluster may have replaced a node that
// no longer answers, and so cannot redirect.
func (f *Fleet) backOff() bool {
	if cluster, ok := f.redis.(*goredis.ClusterClient); ok {
		cluster.ReloadState(f.life)
	}
	return fleet.Pause(f.life, retryInterval)
}

// Resume implements fleet.Fleet. It waits until the log has been read.
func (f *Fleet) Resume(ctx context.Context, token string, local *purge.Position) (purged func(purge.Subject) bool, err error) {
	if err := f.self.AwaitJoined(ctx); err != nil {
		return nil, err
	}
	// Joining has emptied the store, and the history covers every purge up to now.
	*local = f.self.Log.Position()
	since := parseStamp(token)
	if !f.history.knows(since) {
		return nil, errors.New("the fleet's purge log does not go back to the snapshot or the disk")
	}
	return func(subject purge.Subject) bool { return f.history.voids(since, subject, anyRecord) }, nil
}

// Close implements fleet.Fleet.
func (f *Fleet) Close() {
	for end := time.Now().Add(2 * f.timeout); f.following.Load() && f.history.pendingCount() > 0 && time.Now().Before(end); {
		fleet.Pause(f.life, pollInterval)
	}
	if n := f.history.pendingCount(); n > 0 {
		f.log.Warn().Int("purges", n).Msg("leaving with purges that the other replicas may never hear of")
	}
	f.writes.Lock()
	defer f.writes.Unlock()
	if f.stop(); f.following.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), f.timeout)
		defer cancel()
		f.redis.ZRem(ctx, f.logKey("members"), f.self.Name)
	}
	_ = f.redis.Close()
}

// Status implements fleet.Fleet.
func (f *Fleet) Status() *fleet.Status {
	s, members := f.self.Figures(), f.members.Load()
	s.Connected, s.Members, s.MemberCount, s.Pending = f.usable() && f.history.caughtUp(), members.names, members.count, f.history.pendingCount()
	return s
}

func (f *Fleet) usable() bool { return f.following.Load() && !f.tierDown.Load() }
