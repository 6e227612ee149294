// Package cache is the HTTP cache that the proxy and the library share. It keys a request by
// a Policy, answers it from the store or through an Origin, purges, explains, counts, and keeps
// its entries over a restart. It knows no settings, no listener, no tracer and no kind of fleet.
//
// Answer, in answer.go, is the path of a request and the place to start reading.
package cache

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Options configure a Cache.
type Options struct {
	Store    store.Options
	Policies Policies
	// Since, if set, is a cheaper way than Store.Now to the time that has passed by that clock.
	Since func(time.Time) time.Duration

	Codings         []string      // in which stored text is offered, best first
	ForwardTags     bool          // leave the tag fields in responses, for a cache in front
	ForgetsFailures bool          // an error of an Origin's makes no negative entry, though a 5xx does
	MaxWaiters      int           // at one fetch, beside its leader
	Timeout         time.Duration // for each part of a body that is being stored

	// Label says what stored responses depend on beside their keys. Adopt decides on those that
	// an earlier process has left on the disk or in a snapshot.
	Label       string
	Adopt       disk.Adopt
	Disk        *Disk  // nil for none
	SnapshotDir string // empty for none
	Fleet       fleet.Join
	Rename      func(key string) string // see fleet.Replica

	Log   *slog.Logger
	Noisy *slog.Logger // for what could happen on every request; the default is Log
	// OnResponse, if set, is lent each response as an Origin has sent it.
	OnResponse func(target string, res *message.Response)
	// Remedies replace those of package vocab, which speak of the proxy's settings. Sources
	// replace the names of those settings, where a Policy has none of its own.
	Remedies map[vocab.Reason]string
	Sources  Sources
}

// Policies is how purges and explanations learn the way in which a URL is keyed.
type Policies interface {
	// For returns the policy of a plain GET of a URL.
	For(host, target string) *Policy
	// SelectURL returns the selectors for all that any policy stores for a URL.
	SelectURL(host, target string) []purge.Selector
}

// Cache is safe for concurrent use.
type Cache struct {
	opts       Options
	store      *store.Store
	order      *fetchorder.Table
	fleet      fleet.Fleet
	engine     *engine.Engine
	compressor *respond.Compressor
	counters   observe.Counters
	snapshots  *store.Snapshots // nil without a directory

	life       context.Context //nolint:containedctx // fills belong to the cache, not to a request
	stop       context.CancelFunc
	background sync.WaitGroup
	mu         sync.Mutex // keeps work from being added to background once Close waits for it
}

// Open returns a cache that has joined its fleet, and has begun to load what an earlier process left.
func Open(opts Options) (*Cache, error) {
	opts.Noisy = cmp.Or(opts.Noisy, opts.Log)
	if opts.Since == nil {
		opts.Since = func(t time.Time) time.Duration { return opts.Store.Now().Sub(t) }
	}
	c := &Cache{opts: opts, store: store.New(opts.Store), order: fetchorder.NewTable()}
	c.life, c.stop = context.WithCancel(context.Background())
	c.fleet = fleet.Alone(c.replica())
	snapshot := c.takeSnapshot()
	if err := c.connect(snapshot); err != nil {
		c.stop()
		c.store.Close()
		_ = snapshot.Close() // It accepts nil.
		return nil, err
	}

	c.compressor = respond.NewCompressor(c.store, opts.Codings, c.logPanic)
	c.engine = engine.New(c.life, engine.Options{
		Store: c.store, Fleet: c.fleet, Order: c.order, Observer: observer{&c.counters, c}, Now: opts.Store.Now,
		Log: opts.Noisy, OnPanic: c.logPanic, Compresses: len(opts.Codings) > 0, ForwardTags: opts.ForwardTags,
		ForgetsFailures: opts.ForgetsFailures, MaxWaiters: opts.MaxWaiters, UpstreamTimeout: opts.Timeout,
	})
	c.restore(snapshot)
	if tier := c.store.Disk(); tier != nil {
		tier.AwaitLoaded(opts.Disk.StartDelay)
	}
	c.background.Go(c.housekeep)
	return c, nil
}

// connect opens the disk and joins the fleet. The disk begins to load once the fleet can tell
// it of the purges that it has missed.
func (c *Cache) connect(snapshot *os.File) error {
	joined := make(chan struct{})
	defer close(joined)
	if c.opts.Disk != nil {
		// A snapshot is left only by a process without a disk, whose purges the disk has missed.
		if err := c.openDisk(snapshot != nil, joined); err != nil {
			return DiskError{err}
		}
	}
	if c.opts.Fleet == nil {
		return nil
	}
	others, err := c.opts.Fleet(c.replica())
	if err == nil {
		c.fleet = others
	}
	return err
}

func (c *Cache) replica() fleet.Replica {
	return fleet.Replica{
		Store: c.store, Purge: c.purgeLocally, Order: c.order, Now: c.opts.Store.Now,
		Log: c.opts.Log, FetchTimeout: c.opts.Timeout, Rename: c.opts.Rename,
	}
}

func (c *Cache) now() time.Time { return c.opts.Store.Now() }

func (c *Cache) logPanic(e *cachecore.PanicError) {
	c.opts.Log.Error("work in the background panicked", "panic", e.Value, "stack", string(e.Stack))
}

func (c *Cache) housekeep() {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			c.store.Sweep()
		case <-c.life.Done():
			return
		}
	}
}

// Life returns a context that ends when Close begins.
func (c *Cache) Life() context.Context { return c.life }

// Hold makes Close wait until release is called, which may happen more than once. It is for work
// that ends with Life.
func (c *Cache) Hold() (release func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return func() {}
	}
	c.background.Add(1)
	return sync.OnceFunc(c.background.Done)
}

// Store is where the cache keeps its responses.
func (c *Cache) Store() *store.Store { return c.store }

// closeWait bounds the wait for fetches whose Origin ignores that they have been cancelled.
const closeWait = 5 * time.Second

// Close ends the work in the background, and leaves the entries for the next start: on the disk
// if there is one, or else in a snapshot. Replies that are being read stay readable as far as
// they have arrived.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		c.engine.Wait()
		c.background.Wait()
	}()
	select {
	case <-ended:
	case <-time.After(closeWait):
		c.opts.Log.Warn("closing the cache while a cancelled fetch is still running")
	}
	c.fleet.Close()
	c.saveSnapshot()
	c.store.Close()
}

// observer implements engine.Observer.
type observer struct {
	*observe.Counters
	cache *Cache
}

func (o observer) Fetched(f engine.FetchReport) {
	o.CountFetch(f, o.cache.opts.Store.Now)
	if onResponse := o.cache.opts.OnResponse; onResponse != nil && f.Response != nil {
		onResponse(f.Target, f.Response)
	}
}
