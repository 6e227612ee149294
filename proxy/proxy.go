// Package proxy is the path of a request: route, key, look up, and then deliver
// from the store, from a fill, or from a pass. Serve in exchange.go is
// the place to start reading.
package proxy

import (
	"context"
	"crypto/rand"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/upstream"
)

// Proxy is a running cache in front of an application.
type Proxy struct {
	cfg     *config.Config
	log     zerolog.Logger
	noisy   zerolog.Logger // for what could happen on every request
	now     func() time.Time
	started time.Time
	via     string // the entry in Via for HTTP/1.1, unique to this process

	store     *store.Store
	fills     cachecore.Group[string, *fill]
	encodings cachecore.Group[encodingKey, *encoding]
	encoders  chan struct{} // a slot for each compression that may run
	router    atomic.Pointer[router]
	limit     *upstream.Limit
	counters  counters
	exchanges sync.Pool
	tier      sharedTier
	fleet     *fleet.Fleet // nil without Redis
	tracing   *tracing
	snapshots *store.Snapshots // nil without a directory

	server           *listen.Server
	listener, secure net.Listener // secure is nil without TLS
	acme             *listen.ACME // nil unless certificates are automatic
	sources          []*source

	life context.Context //nolint:containedctx // fills belong to the proxy, not to a request
	stop context.CancelFunc
}

// Start opens the traffic ports and serves them until Shutdown.
func Start(cfg *config.Config, log zerolog.Logger) (*Proxy, error) {
	p := newProxy(cfg, log)
	if err := p.listen(); err != nil {
		p.Shutdown(context.Background())
		p.Close()
		return nil, err
	}
	p.watchSources()
	p.tracing = newTracing(p.noisy)
	p.joinFleet()
	p.restore()
	go p.housekeep()
	go p.governMemory()
	p.serve()
	return p, nil
}

func newProxy(cfg *config.Config, log zerolog.Logger) *Proxy {
	p := &Proxy{cfg: cfg, log: log, now: clock, started: time.Now(), via: "1.1 larder (" + rand.Text()[:8] + ")"}
	p.noisy = log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})
	p.life, p.stop = context.WithCancel(context.Background())
	p.store = store.New(int64(cfg.CacheSize), int64(cfg.MaxObjectSize), p.now)
	p.limit = upstream.NewLimit(int(cfg.UpstreamMaxRequests), int(cfg.UpstreamQueue), cfg.UpstreamTimeout.Duration)
	p.tier = noFleet{p}
	p.useRules(cfg.Rules)
	p.fills.OnPanic = func(e *cachecore.PanicError) {
		log.Error().Interface("panic", e.Value).Bytes("stack", e.Stack).Msg("a fill panicked")
	}
	p.encodings.OnPanic, p.encoders = p.fills.OnPanic, make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))
	p.exchanges.New = func() any { return &exchange{p: p, tally: p.counters.nextTally()} }
	p.server = listen.NewServer(handler{p}, listen.Options{
		HeaderTimeout:  cfg.HeaderTimeout.Duration,
		ClientTimeout:  cfg.ClientTimeout.Duration,
		IdleTimeout:    cfg.IdleTimeout.Duration,
		MaxConnections: int(cfg.MaxConnections),
		Log:            log,
	})
	return p
}

func (p *Proxy) housekeep() {
	for tick := time.Tick(time.Second); p.life.Err() == nil; <-tick {
		p.store.Sweep()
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

// Close ends the work in the background and writes the snapshot. It comes after
// Shutdown, and after the last purge.
func (p *Proxy) Close() {
	p.stop()
	if p.fleet != nil {
		p.fleet.Close()
	}
	p.save()
	if p.tracing != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		_ = p.tracing.provider.Shutdown(ctx) // its error handler has logged any failure
	}
}
