// Package proxy is a caching reverse proxy that can be started, inspected and purged. It only
// wires together the packages under internal: package pipeline there is the path of a request,
// and the place to start reading. To cache within a Go program, use package httpcache.
package proxy

import (
	"context"
	"crypto/rand"
	"net"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/listen/acme"
	"github.com/larder-cache/larder/proxy/internal/pipeline"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/tracing"
	"github.com/larder-cache/larder/proxy/internal/upstream"
)

// Proxy is a running cache in front of an application.
type Proxy struct {
	cfg     *config.Config
	log     zerolog.Logger
	noisy   zerolog.Logger // for what could happen on every request
	started time.Time
	name    string // in Via, and unique to this process

	routes   atomic.Pointer[route.Table]
	backends upstream.Backends
	cache    *cache.Cache
	pipeline *pipeline.Pipeline
	advisor  *advice.Advisor
	tracer   *tracing.Tracer // nil unless tracing is on
	mesh     *mesh.Mesh      // nil without peers

	server           *listen.Server
	listener, secure net.Listener   // secure is nil without TLS
	packets          net.PacketConn // nil without HTTP/3
	lastAltSvc       atomic.Pointer[string]
	acme             *acme.Manager // nil unless certificates are automatic

	sources        []*source
	reloadFailures atomic.Int64
	container      atomic.Int64 // its memory limit at present, or zero

	life context.Context //nolint:containedctx // it ends the work in the background
	stop context.CancelFunc
}

// Start opens the traffic ports and serves them until Shutdown. It leaves the garbage
// collector as it is.
func Start(cfg *config.Config, log zerolog.Logger) (*Proxy, error) {
	p := newProxy(cfg, log)
	if err := p.open(); err != nil {
		p.stop()
		p.closePorts()
		return nil, err
	}
	go p.backends.Check(p.life)
	p.watchSources()
	go p.housekeep()
	p.serve()
	return p, nil
}

// newProxy returns a proxy that has no ports, routes or cache yet.
func newProxy(cfg *config.Config, log zerolog.Logger) *Proxy {
	p := &Proxy{cfg: cfg, log: log, started: time.Now(), name: "larder (" + rand.Text()[:8] + ")", advisor: advice.New(int64(cfg.CacheSize))}
	p.noisy = log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})
	p.life, p.stop = context.WithCancel(context.Background())
	p.container.Store(int64(cfg.MemoryLimit))
	return p
}

// open is the part of the start that can fail. The ports come before the cache, which takes the
// snapshot: a port that is in use must not cost that.
func (p *Proxy) open() error {
	if err := p.listen(); err != nil {
		return err
	}
	if err := p.listenForPeers(); err != nil {
		return err
	}
	p.useRules(p.cfg.Rules)
	if err := p.openCache(p.cacheOptions()); err != nil {
		return err
	}
	p.tracer = tracing.New(p.noisy)
	p.startPipeline()
	return nil
}

func (p *Proxy) startPipeline() {
	opts := pipeline.Options{Cache: p.cache, Routes: &p.routes, Noisy: p.noisy, Advisor: p.advisor, Tracer: p.tracer}
	if p.packets != nil {
		opts.AltSvc = p.altSvc
	}
	if p.cfg.AccessLog {
		opts.AccessLog = &p.log
	}
	p.pipeline = pipeline.New(opts)
}

func (p *Proxy) housekeep() {
	for tick := time.Tick(time.Second); p.life.Err() == nil; <-tick {
		p.followContainer()
		p.advisor.Tick()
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
	p.cache.Close()
	if p.tracer != nil {
		p.tracer.Close()
	}
}
