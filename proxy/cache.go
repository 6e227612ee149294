package proxy

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/sizing"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/spec"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// cacheOptions turns the settings into those of the cache. It comes after useRules and listenForPeers.
func (p *Proxy) cacheOptions() cache.Options {
	cfg, label := p.cfg, spec.NewLabel(p.cfg)
	renames := p.routes.Load().Renames
	opts := cache.Options{
		Store: store.Options{
			Budget: int64(cfg.CacheSize), MaxObject: int64(cfg.MaxObjectSize), MaxSliced: math.MaxInt64 / 2, Now: clock, Poison: poison,
		},
		Since: since, Policies: policies{&p.routes}, Codings: cfg.Compress, ForwardTags: cfg.ForwardTags,
		MaxWaiters: int(cfg.MaxWaiters), Timeout: cfg.UpstreamTimeout.Duration,
		Label: label.String(), SnapshotDir: cfg.SnapshotDir, Fleet: p.chooseFleet(),
		Adopt: func(stored string) (string, func(string) string, bool) {
			next, renames, keep := label.Adopt(stored, renames)
			return next, cache.Renamer(renames), keep
		},
		Rename: func(key string) string { return cache.Renamer(p.routes.Load().Renames)(key) },
		Log:    asSlog(p.log), Noisy: asSlog(p.noisy), OnResponse: p.advisor.Fetched,
	}
	if cfg.LimitsSlices() {
		opts.Store.MaxSliced = opts.Store.MaxObject
	}
	if cfg.DiskDir != "" {
		opts.Disk = cache.DiskAt(cfg.DiskDir, int64(cfg.DiskSize))
		opts.Disk.PageCache = p.pageCache()
	}
	return opts
}

func (p *Proxy) openCache(opts cache.Options) (err error) {
	p.cache, err = cache.Open(opts)
	if _, isDisk := errors.AsType[cache.DiskError](err); isDisk {
		return fmt.Errorf("LARDER_DISK_DIR=%q: %w; give each replica a directory of its own", p.cfg.DiskDir, err)
	}
	return err
}

func asSlog(log zerolog.Logger) *slog.Logger { return slog.New(zerolog.NewSlogHandler(log)) }

// pageCache is how much of the disk the kernel may keep in memory on this process's account.
// It is zero for any amount, outside a container.
func (p *Proxy) pageCache() int64 {
	const least = 8 << 20
	budget, limit := int64(p.cfg.CacheSize), int64(p.cfg.MemoryLimit)
	switch {
	case limit > 0:
		return max((limit-budget-budget/4)/2, least)
	case os.Getenv("KUBERNETES_SERVICE_HOST") != "":
		return max(budget/4, least)
	}
	return 0
}

// followContainer shrinks the budget in proportion when the container's limit is lowered in
// place, and lets it grow back to what it was at the start.
func (p *Proxy) followContainer() {
	limit, err := sizing.MemoryLimit()
	if err != nil || limit == p.container.Swap(limit) {
		return
	}
	budget := sizing.Resize(int64(p.cfg.CacheSize), int64(p.cfg.MemoryLimit), limit)
	if held := p.cache.Store(); budget != held.Budget() {
		p.log.Info().Stringer("memory_limit", config.Size(limit)).Stringer("cache_size", config.Size(budget)).Msg("the memory limit has changed")
		held.SetBudget(budget)
	}
}

// Memory returns what a program needs to fit its garbage collector to the cache: the present
// budget, how much of that lies outside the Go heap, and the container's limit, or zero for none.
func (p *Proxy) Memory() (budget, offHeap, container int64) {
	held := p.cache.Store()
	return held.Budget(), held.Memory().Resident(), p.container.Load()
}
