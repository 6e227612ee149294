package cache

import (
	"context"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// Disk describes the second tier.
type Disk struct {
	Name      string // for the log
	Files     dirfs.Files
	Size      int64
	PageCache int64 // see disk.Options
	// StartDelay is how long Open waits for the disk to load.
	StartDelay time.Duration
}

// DiskAt returns a Disk in a directory. Open waits long enough for a small one to be in use
// from the first request.
func DiskAt(dir string, size int64) *Disk {
	return &Disk{Name: dir, Files: dirfs.At(dir), Size: size, StartDelay: 500 * time.Millisecond}
}

// DiskError is why Open could not use the disk.
type DiskError struct{ Err error }

func (e DiskError) Error() string { return e.Err.Error() }
func (e DiskError) Unwrap() error { return e.Err }

// openDisk gives the store its second tier, which begins to load once joined is closed.
func (c *Cache) openDisk(outdated bool, joined <-chan struct{}) error {
	d := c.opts.Disk
	return c.store.UseDisk(disk.Options{
		Files: d.Files, Size: d.Size, PageCache: d.PageCache, Label: c.opts.Label, Adopt: c.opts.Adopt, Discard: outdated,
		Log: c.opts.Log.With("dir", d.Name), Noisy: c.opts.Noisy,
		CatchUp: func(ctx context.Context, token string) (func(*disk.Summary) bool, error) {
			<-joined
			purged, err := c.fleet.Resume(ctx, token, new(purge.Position))
			return func(s *disk.Summary) bool { return purged(s.Subject()) }, err
		},
	})
}
