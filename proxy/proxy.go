// Package proxy is a caching reverse proxy that can be started, inspected and
// purged. It wires together the packages under internal, which do the work. Serve,
// in serve.go, is the path of a request and the place to start reading.
package proxy

import (
	"context"
	"crypto/rand"
	"math"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/listen/acme"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/upstream"
)

// Proxy is a running cache in front of an application.
type Proxy struct {
	cfg     *config.Config
	log     zerolog.Logger
	noisy   zerolog.Logger // for what could happen on every request
	now     func() time.Time
	started time.Time
	name    string // in Via, and unique to this process

	// These are the stages of a request.
	rules      atomic.Pointer[route.Table]
	engine     *engine.Engine
	compressor *respond.Compressor
	observer   observe.Observer
	exchanges  sync.Pool

	container atomic.Int64 // its memory limit at present, or zero
	store     *store.Store
	order     *fetchorder.Table
	snapshots *store.Snapshots // nil without a directory
	fleet     fleet.Fleet
	mesh      *mesh.Mesh // nil without peers
	upstreams upstreams

	server           *listen.Server
	listener, secure net.Listener   // secure is nil without TLS
	packets          net.PacketConn // nil without HTTP/3
	lastAltSvc       atomic.Pointer[string]
	acme             *acme.Manager // nil unless certificates are automatic
	sources          []*source

	life context.Context //nolint:containedctx // fills belong to the proxy, not to a request
	stop context.CancelFunc
}

// Start opens the traffic ports and serves them until Shutdown.
func Start(cfg *config.Config, log zerolog.Logger) (*Proxy, error) {
	p := newProxy(cfg, log, store.Options{Poison: poison})
	snapshot, err := p.open()
	if err != nil {
		p.closePorts()
		p.Shutdown(context.Background())
		p.stop()
		return nil, err
	}
	p.useRules(cfg.Rules)
	p.upstreams.check(p.life)
	p.watchSources()
	p.observer.Tracing = observe.NewTracing(p.noisy)
	p.startEngine()
	p.restore(snapshot)
	if tier := p.store.Disk(); tier != nil {
		tier.AwaitLoaded(maxStartDelay)
	}
	go p.housekeep()
	go p.governMemory()
	p.serve()
	return p, nil
}

// open is the part of the start that can fail. It returns the snapshot, if there is one.
func (p *Proxy) open() (snapshot *os.File, err error) {
	if err := p.listen(); err != nil {
		return nil, err
	}
	if err := p.listenForPeers(); err != nil {
		return nil, err
	}
	snapshot = p.takeSnapshot()
	joined := make(chan struct{})
	defer close(joined)
	if p.cfg.DiskDir != "" {
		// A snapshot is left only by a process without a disk, whose purges the disk has missed.
		if err := p.openDisk(dirfs.At(p.cfg.DiskDir), snapshot != nil, joined); err != nil {
			return nil, err
		}
	}
	return snapshot, p.joinFleet()
}

// newProxy returns a proxy that is alone, and has no rules, engine or ports yet. It
// completes the options for the store from the settings.
func newProxy(cfg *config.Config, log zerolog.Logger, opts store.Options) *Proxy {
	p := &Proxy{cfg: cfg, log: log, now: clock, started: time.Now(), name: "larder (" + rand.Text()[:8] + ")"}
	p.noisy = log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})
	p.life, p.stop = context.WithCancel(context.Background())

	opts.Budget, opts.MaxObject, opts.Now = int64(cfg.CacheSize), int64(cfg.MaxObjectSize), p.now
	if opts.MaxSliced = max(opts.MaxSliced, opts.MaxObject); !cfg.LimitsSlices() {
		opts.MaxSliced = math.MaxInt64 / 2
	}
	p.store, p.order = store.New(opts), fetchorder.NewTable()
	p.container.Store(int64(cfg.MemoryLimit))
	p.fleet = fleet.Alone(p.replica())
	p.upstreams.limit = upstream.NewLimit(int(cfg.UpstreamMaxRequests), int(cfg.UpstreamQueue), cfg.UpstreamTimeout.Duration)
	p.upstreams.pools = map[string]pool{}
	p.compressor = respond.NewCompressor(p.store, cfg.Compress, p.logPanic)
	p.observer.Now, p.observer.Advisor = p.now, advice.New(opts.Budget)
	if cfg.AccessLog {
		p.observer.AccessLog = &p.log
	}
	p.exchanges.New = func() any { return p.newExchange() }
	return p
}

func (p *Proxy) startEngine() {
	p.engine = engine.New(p.life, engine.Options{
		Store: p.store, Fleet: p.fleet, Order: p.order, Observer: &p.observer, Now: p.now, Log: asSlog(p.noisy), OnPanic: p.logPanic,
		Compresses:      len(p.cfg.Compress) > 0,
		ForwardTags:     p.cfg.ForwardTags,
		MaxWaiters:      int(p.cfg.MaxWaiters),
		UpstreamTimeout: p.cfg.UpstreamTimeout.Duration,
		FleetLease:      p.cfg.FleetLease.Duration,
	})
}

func (p *Proxy) logPanic(e *cachecore.PanicError) {
	p.log.Error().Interface("panic", e.Value).Bytes("stack", e.Stack).Msg("work in the background panicked")
}

func (p *Proxy) housekeep() {
	for tick := time.Tick(time.Second); p.life.Err() == nil; <-tick {
		p.followContainer()
		p.store.Sweep()
		p.observer.Advisor.Tick()
	}
}

// Addr is where the plain traffic port listens.
func (p *Proxy) Addr() net.Addr { return p.listener.Addr() }

// Drain fails readiness and closes keep-alive connections, while still serving.
func (p *Proxy) Drain() { p.server.Drain() }

// Ready reports whether the proxy wants traffic.
func (p *Proxy) Ready() bool { return !p.server.Draining() }

// Shutdown closes the traffic ports and waits for requests and tunnels to
// finish. It breaks off those that are left when ctx ends.
func (p *Proxy) Shutdown(ctx context.Context) {
	if broken := p.server.Shutdown(ctx); broken > 0 {
		p.log.Warn().Int("connections", broken).Msg("shutdown timeout reached; closing what is left")
	}
}

// Close ends the work in the background and saves the cache. It comes after
// Shutdown, and after the last purge.
func (p *Proxy) Close() {
	p.stop()
	p.fleet.Close()
	p.save()
	if p.observer.Tracing != nil {
		p.observer.Tracing.Close()
	}
}
