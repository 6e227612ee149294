// Package httpcache is an HTTP cache for Go programs: middleware for a server, and a transport for
// a client. It is the engine of the Larder proxy. It follows RFC 9111, collapses concurrent misses
// into one fetch, streams bodies, serves ranges and stale copies, and stays within a budget of bytes.
//
//	c, err := httpcache.New(httpcache.Options{Size: 64 << 20})
//	defer c.Close()
//	http.Handle("/", c.Handler(app))
//	client := &http.Client{Transport: c.Transport(nil)}
//
// Each response has an X-Cache and a Cache-Status field, which say how the cache acted and why.
//
// A fetch that several requests wait for belongs to none of them. It has the context values of the
// first, but goes on if that one is cancelled. So a response that depends on a context value needs
// [Options.Partition], or has to say Cache-Control: private.
//
// The package changes nothing in the process: no default transport, logger or setting of the
// garbage collector. Bodies lie outside the Go heap, so GOMEMLIMIT does not count them.
package httpcache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Options configure a Cache. The zero value works.
type Options struct {
	// Size is the memory budget in bytes. The default is 64 MiB. A body of more than an eighth of
	// it is stored only in slices, which takes a length, a validator and support for ranges.
	Size int64

	// DefaultTTL is the lifetime of a response that states none, for requests without credentials.
	DefaultTTL time.Duration
	// MaxTTL caps any response's lifetime, unless it is zero.
	MaxTTL time.Duration
	// NegativeTTL is how long a 5xx is remembered. The default is 5 s; a negative value turns it
	// off. An error of a transport is never remembered.
	NegativeTTL time.Duration
	// StaleIfError is how long a stale copy stands in for errors, unless the response says. The
	// default is 5 minutes; a negative value turns it off.
	StaleIfError time.Duration
	// StaleWhileRevalidate is how long a stale copy is served while it is refreshed, unless the
	// response says.
	StaleWhileRevalidate time.Duration
	// Timeout ends a fetch whose first caller has gone and whose header has not come. Requests that
	// still wait for it then try again. It also ends a fetch whose body pauses for that long while
	// it is being stored. The default is a minute.
	Timeout time.Duration

	// Private makes each Transport a cache for one user, as a browser has. It stores responses that
	// say private, and those to requests with credentials, which it keeps apart by those
	// credentials. A Handler stays a shared cache.
	Private bool
	// Partition, if set, names the user or tenant of a request. Requests with different names share
	// nothing. Use it where the header does not show who asks: when that is in the context, or
	// an inner transport adds the credentials. It must be safe for concurrent use.
	Partition func(*http.Request) string

	// DiskDir is a directory for a second tier, which survives a restart. DiskSize is the most that
	// it takes, and is required with it. New fails if it cannot create the directory or write
	// to it, or if another Cache is using it.
	DiskDir  string
	DiskSize int64

	// Fleet makes the caches of several copies of a program act as one.
	Fleet Fleet

	// Logger gets warnings and a line for each purge. Without one, only panics are logged, to the
	// default logger.
	Logger *slog.Logger
}

// Fleet comes from package httpcache/peers or httpcache/redis.
type Fleet = fleet.Join

// The least sizes with which a cache and a disk are of any use.
const (
	minSize     = 64 << 10
	minDiskSize = 1 << 20
)

func (o *Options) check() error {
	switch {
	case o.Size != 0 && o.Size < minSize:
		return fmt.Errorf("httpcache: Size is %d bytes, and must be at least %d", o.Size, minSize)
	case o.DefaultTTL < 0 || o.MaxTTL < 0 || o.StaleWhileRevalidate < 0 || o.Timeout < 0:
		return errors.New("httpcache: DefaultTTL, MaxTTL, StaleWhileRevalidate and Timeout cannot be negative")
	case o.DiskDir == "" && o.DiskSize != 0:
		return errors.New("httpcache: DiskSize needs DiskDir")
	case o.DiskDir != "" && o.DiskSize < minDiskSize:
		return fmt.Errorf("httpcache: DiskSize is %d bytes, and with DiskDir must be at least %d", o.DiskSize, minDiskSize)
	}
	return nil
}

// Cache holds the responses of any number of handlers and transports within one budget. It is
// safe for concurrent use.
type Cache struct {
	cache     *cache.Cache
	partition func(*http.Request) string
	timeout   time.Duration
	errorLog  *slog.Logger

	server, client, bypass *cache.Policy

	handlers, transports atomic.Int64 // how many have been made without a name
	exchanges            sync.Pool
	closed               atomic.Bool
	closing              sync.Once
}

// diskLabel marks a disk as a library's. All else that its entries depend on is in their keys.
const diskLabel = "httpcache version=1"

// New returns a Cache, which the caller must Close.
func New(opts Options) (*Cache, error) { return newCache(opts, store.Options{Now: time.Now}) }

// newCache completes the options of the store.
func newCache(opts Options, stored store.Options) (*Cache, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	c := &Cache{
		partition: opts.Partition,
		timeout:   cmp.Or(opts.Timeout, time.Minute), errorLog: cmp.Or(opts.Logger, slog.Default()),
	}
	c.makePolicies(&opts)
	stored.Budget = cmp.Or(opts.Size, 64<<20)
	stored.MaxObject, stored.MaxSliced = stored.Budget/8, math.MaxInt64/2
	inner := cache.Options{
		Store: stored, Policies: onePolicy{c.server}, Timeout: c.timeout, Fleet: opts.Fleet,
		ForwardTags: true, ForgetsFailures: true, MaxWaiters: math.MaxInt32 - 1,
		Label: diskLabel, Adopt: func(label string) (string, func(string) string, bool) { return label, nil, label == diskLabel },
		Log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)), Remedies: remedies, Sources: sources,
	}
	if opts.DiskDir != "" {
		inner.Disk = cache.DiskAt(opts.DiskDir, opts.DiskSize)
		// The cache would only warn of a directory that it cannot use, and there may be no Logger.
		if err := inner.Disk.Files.Lock(); err != nil {
			return nil, fmt.Errorf("httpcache: DiskDir %q: %w", opts.DiskDir, err)
		}
	}
	var err error
	c.cache, err = cache.Open(inner)
	if err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	c.exchanges.New = func() any { return &exchange{cache: c, Answer: c.cache.NewAnswer(nil)} }
	return c, nil
}

func (c *Cache) makePolicies(opts *Options) {
	p := cache.Policy{
		Judge: rfc9111.Policy{
			DefaultTTL: opts.DefaultTTL, MaxTTL: opts.MaxTTL, WhileRevalidate: opts.StaleWhileRevalidate,
			NegativeTTL: max(cmp.Or(opts.NegativeTTL, 5*time.Second), 0), IfError: max(cmp.Or(opts.StaleIfError, 5*time.Minute), 0),
		},
	}
	c.server = cache.NewPolicy(p)
	c.bypass = cache.NewPolicy(cache.Policy{Bypass: true})
	p.ClientRefresh = true // The program's own no-cache is no stranger's.
	if opts.Private {
		p.Judge.Private, p.Judge.StripCookies = true, true
		p.KeyHeaders = strings.Split(rfc9111.Credentials, ",")
		p.Identity = "private"
	}
	c.client = cache.NewPolicy(p)
}

// onePolicy implements cache.Policies for a cache that keys every URL as it is.
type onePolicy struct{ *cache.Policy }

func (p onePolicy) For(string, string) *cache.Policy { return p.Policy }

func (onePolicy) SelectURL(host, target string) []purge.Selector {
	return []purge.Selector{{Host: host, Target: target}}
}

// Close cancels the fetches in flight, leaves the fleet, writes what is only in memory to the disk,
// and frees the memory. It waits up to 5 s for handlers and transports that it has cancelled.
// Later requests go straight to what their Handler or Transport wraps. The error is always nil.
func (c *Cache) Close() error {
	c.closing.Do(func() {
		c.closed.Store(true)
		c.cache.Close()
	})
	return nil
}
