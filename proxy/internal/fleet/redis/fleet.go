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
	"errors"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Fleet implements fleet.Fleet.
type Fleet struct {
	self   *fleet.Local
	redis  goredis.UniversalClient
	label  string // names the server in the log
	prefix string // of every key

	history history
	outbox  fleet.Signal // wakes the publisher

	following atomic.Bool // the history is up to date
	cutOff    atomic.Bool // the last try to bring it up to date failed
	tierDown  atomic.Bool // a shared value could not be reached
	members   atomic.Pointer[roster]

	refusesTime bool // Scripts may not call TIME. Only the follower uses this.
}

// join starts following the log. It waits briefly for Redis, so that after a normal
// start the replica is a member from its first request.
func join(opts *Options, self fleet.Replica) *Fleet {
	f := &Fleet{
		self: fleet.NewLocal(self, opts.Options), redis: newClient(opts), label: opts.Label,
		prefix: "larder:" + opts.Namespace + ":", outbox: fleet.NewSignal(),
	}
	f.history.local = f.self.Purges
	f.members.Store(&roster{names: []string{}})
	tried := make(chan struct{})
	f.self.Go(func() { f.follow(sync.OnceFunc(func() { close(tried) })) })
	f.self.Go(f.publish)
	select {
	case <-tried:
	case <-time.After(2 * f.self.Timeout):
	}
	return f
}

// logKey names a Redis key of the log, the members or the confirmations. These share a hash
// tag, so a cluster keeps them on one node.
func (f *Fleet) logKey(name string) string { return f.prefix + "{" + f.self.Namespace + "}:" + name }

// bounded returns the context for one command.
func (f *Fleet) bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(f.self.Life, f.self.Timeout)
}

// run runs a script whose reply is a list of strings.
func (f *Fleet) run(script *goredis.Script, keys []string, args ...string) ([]string, error) {
	ctx, cancel := f.bounded()
	defer cancel()
	return script.Run(ctx, f.redis, keys, untyped(args)...).StringSlice()
}

func untyped(args []string) []any {
	all := make([]any, len(args))
	for i, arg := range args {
		all[i] = arg
	}
	return all
}

// backOff pauses after a failure, and returns false if the fleet is closed. It reloads a
// cluster's layout first, because a node that no longer answers cannot redirect to its successor.
func (f *Fleet) backOff() bool {
	if cluster, ok := f.redis.(*goredis.ClusterClient); ok {
		cluster.ReloadState(f.self.Life)
	}
	return fleet.Pause(f.self.Life, retryInterval)
}

// Resume implements fleet.Fleet. It waits until the log has been read.
func (f *Fleet) Resume(ctx context.Context, token string, local *purge.Position) (purged func(purge.Subject) bool, err error) {
	if err := f.self.AwaitJoined(ctx); err != nil {
		return nil, err
	}
	// Joining has emptied the store, and the history covers every purge up to now.
	*local = f.self.Purges.Position()
	since := parseStamp(token)
	if !f.history.knows(since) {
		return nil, errors.New("the fleet's purge log does not go back to the snapshot or the disk")
	}
	return func(subject purge.Subject) bool { return f.history.voids(since, subject, anyRecord) }, nil
}

// Close implements fleet.Fleet.
func (f *Fleet) Close() {
	end := time.Now().Add(2 * f.self.Timeout)
	for f.following.Load() && f.history.pendingCount() > 0 && time.Now().Before(end) {
		fleet.Pause(f.self.Life, pollInterval)
	}
	if n := f.history.pendingCount(); n > 0 {
		f.self.Log.Warn("leaving with purges that the other replicas may never hear of", "purges", n)
	}
	ctx, cancel := context.WithTimeout(f.self.Life, 2*f.self.Timeout)
	defer cancel()
	f.self.AwaitResults(ctx)
	f.self.Stop()
	if f.following.Load() {
		f.leave()
	}
	_ = f.redis.Close() // This ends the follower's blocking read.
	f.self.Wait()
}

// leave takes this replica off the members, so that no purge waits for it.
func (f *Fleet) leave() {
	ctx, cancel := context.WithTimeout(context.Background(), f.self.Timeout)
	defer cancel()
	_ = leaveScript.Eval(ctx, f.redis, []string{f.logKey("members"), f.logKey("upgraded")}, f.self.Name)
}

// Status implements fleet.Fleet.
func (f *Fleet) Status() *fleet.Status {
	s, members := f.self.Figures(), f.members.Load()
	s.Connected = f.usable() && f.history.caughtUp()
	s.Members, s.MemberCount = members.names, members.count
	s.Pending = f.history.pendingCount()
	return s
}

func (f *Fleet) usable() bool { return f.following.Load() && !f.tierDown.Load() }
