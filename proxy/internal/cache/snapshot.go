package cache

import (
	"os"
	"time"

	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// maxLoadTime bounds loading. Each entry is checked against every purge since the
// start, so under many writes it grows slower and slower.
const maxLoadTime = 2 * time.Minute

// takeSnapshot returns the snapshot, or nil. That comes before anything is served. Whatever
// goes wrong with it costs only a cold start.
func (c *Cache) takeSnapshot() *os.File {
	dir := c.opts.SnapshotDir
	if dir == "" {
		return nil
	}
	var err error
	c.snapshots, err = store.ClaimSnapshots(dir)
	if err != nil {
		c.opts.Log.Warn("cannot write to the snapshot directory", "dir", dir, "error", err)
	}
	if c.snapshots == nil {
		return nil
	}
	file, err := c.snapshots.Take()
	c.warnOfSnapshot(err)
	return file
}

func (c *Cache) warnOfSnapshot(err error) {
	if err != nil {
		c.opts.Log.Warn("cannot use the snapshot; starting cold", "dir", c.opts.SnapshotDir, "error", err)
	}
}

// restore loads a snapshot, which may be nil, in the background.
func (c *Cache) restore(file *os.File) {
	if file == nil {
		return
	}
	since := c.store.Log().Position()
	c.background.Go(func() {
		defer file.Close() //nolint:errcheck // only read
		c.warnOfSnapshot(c.load(file, since))
	})
}

func (c *Cache) load(file *os.File, since purge.Position) error {
	began := time.Now()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	c.opts.Log.Info("loading the snapshot", "bytes", info.Size())
	snap, err := store.OpenSnapshot(file, info.Size())
	if err != nil {
		return err
	}
	if err := snap.Adopt(c.opts.Adopt); err != nil {
		return err
	}
	purged, err := c.fleet.Resume(c.life, snap.Position, &since)
	if c.life.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}
	var loaded, skipped int
	progress := time.Tick(time.Second)
	for o := range snap.Objects(c.store) {
		if !purged(o.Subject()) && c.store.Restore(o, since) {
			loaded++
		} else {
			skipped++
		}
		select {
		case <-progress:
			if time.Since(began) > maxLoadTime {
				c.opts.Log.Warn("the snapshot takes too long to load; leaving the colder entries out", "loaded", loaded)
				return nil
			}
			c.opts.Log.Info("loading the snapshot", "loaded", loaded, "skipped", skipped)
		case <-c.life.Done():
			return nil
		default:
		}
	}
	c.opts.Log.Info("snapshot loaded", "loaded", loaded, "skipped", skipped, "took_ms", observe.Milliseconds(time.Since(began)))
	return snap.Err
}

// saveSnapshot writes a snapshot, if there is a directory for it and no disk.
func (c *Cache) saveSnapshot() {
	if c.snapshots == nil || c.store.Disk() != nil {
		return
	}
	began := time.Now()
	saved, err := c.snapshots.Save(c.store, store.Label{Identity: c.opts.Label, Position: c.store.Log().Position().Token()})
	if err != nil {
		c.opts.Log.Warn("cannot write the snapshot; the next start will be cold", "dir", c.opts.SnapshotDir, "error", err)
		return
	}
	c.opts.Log.Info("snapshot written", "entries", saved, "took_ms", observe.Milliseconds(time.Since(began)))
}
