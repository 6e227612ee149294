package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// maxStartDelay is how long the start waits for the disk, so that a small one is in use from
// the first request.
const maxStartDelay = 500 * time.Millisecond

// openDisk gives the store its second tier, which begins to load once joined is closed.
func (p *Proxy) openDisk(files dirfs.Files, outdated bool, joined <-chan struct{}) error {
	dir := p.cfg.DiskDir
	err := p.store.UseDisk(disk.Options{
		Files: files, Size: int64(p.cfg.DiskSize), Label: p.identity(), Adopt: p.adopt, Discard: outdated, PageCache: p.pageCache(),
		Log: slog.New(zerolog.NewSlogHandler(p.log)).With("dir", dir), Noisy: slog.New(zerolog.NewSlogHandler(p.noisy)),
		CatchUp: func(ctx context.Context, token string) (func(*disk.Summary) bool, error) {
			<-joined
			purged, err := p.fleet.Resume(ctx, token, new(purge.Position))
			return func(s *disk.Summary) bool { return purged(s.Subject()) }, err
		},
	})
	if err != nil {
		return fmt.Errorf("LARDER_DISK_DIR=%q: %w; give each replica a directory of its own", dir, err)
	}
	return nil
}

// adopt is the disk.Adopt for the disk and the snapshot.
func (p *Proxy) adopt(stored string) (label string, rename func(string) string, keep bool) {
	return p.identity(), nil, stored == p.identity() || stored == p.identityWithoutCookies()
}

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
