package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/larder-cache/larder/admin"
	"github.com/larder-cache/larder/admin/demo"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/cmdline"
	"github.com/larder-cache/larder/internal/collector"
	"github.com/larder-cache/larder/proxy"
)

// serveDemo serves in front of the demo's application.
func serveDemo(flags *cmdline.Flags) int {
	d, err := demo.Start()
	if err != nil {
		return fail(os.Stderr, cmdline.ExitFailure, err)
	}
	defer d.Close()
	return serve(d.Environ(os.Environ()), flags, d)
}

// serve runs the proxy and the admin port until a signal stops them. If d is not nil, it
// runs the demo once they are up.
func serve(environ []string, flags *cmdline.Flags, d *demo.Demo) int {
	environ = flags.Over(environ)
	cfg, err := config.Load(environ)
	if err != nil {
		stderr := queueStderr("")
		defer stderr.Flush(flushTimeout)
		warn(stderr, cmdline.Warnings(environ))
		return fail(stderr, cmdline.ExitUsage, err)
	}
	stderr := queueStderr(cfg.LogFormat)
	defer stderr.Flush(flushTimeout)
	log := newLogger(stderr, cfg)
	for _, warning := range cmdline.Warnings(environ) {
		log.Warn().Msg(warning)
	}
	stop, reload := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, os.Interrupt)
	signal.Notify(reload, syscall.SIGHUP)

	// The admin port opens first, because proxy.Start removes the snapshot that it takes:
	// a port that is in use must not cost the cache.
	adminPort, err := cfg.Admin.Listen.Listen("ADMIN_LISTEN", log)
	if err != nil {
		return fail(stderr, cmdline.ExitFailure, flags.Reword(err))
	}
	p, err := proxy.Start(cfg, log)
	if err != nil {
		return fail(stderr, cmdline.ExitFailure, flags.Reword(err))
	}
	// Close writes the snapshot. It runs after the admin port has shut, so that no purge
	// can come too late for it.
	defer p.Close()
	go collector.Govern(p.Memory)
	go func() {
		for range reload {
			p.Reload()
		}
	}()
	defer admin.Serve(adminPort, cfg, p, log).Shutdown()
	log.Info().Str("version", buildVersion()).Stringer("listen", p.Addr()).Stringer("admin", adminPort.Addr()).
		Stringer("upstream", cfg.Upstream).Stringer("cache_size", cfg.CacheSize).Msg("serving")
	if d != nil {
		stderr.Flush(flushTimeout) // The tour comes after the log's first lines.
		d.Run(os.Stdout, p.Addr(), adminPort.Addr(), cfg)
	}

	log.Info().Stringer("signal", <-stop).Msg("stopping")
	shutDown(p, cfg, stop)
	return 0
}

// shutDown drains and then finishes what is in flight. Another signal cuts
// both short.
func shutDown(p *proxy.Proxy, cfg *config.Config, again <-chan os.Signal) {
	ctx, cancel := context.WithTimeout(context.Background(), cfg.DrainDelay.Duration+cfg.ShutdownTimeout.Duration)
	defer cancel()
	go func() {
		<-again
		cancel()
	}()
	p.Drain()
	select {
	case <-time.After(cfg.DrainDelay.Duration):
	case <-ctx.Done():
	}
	p.Shutdown(ctx)
}
