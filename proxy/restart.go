package proxy

import (
	"os"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// maxLoadTime bounds loading. Each entry is checked against every purge since the
// start, so under many writes it grows slower and slower.
const maxLoadTime = 2 * time.Minute

// takeSnapshot returns the snapshot, or nil. That comes before anything is served. Whatever
// goes wrong with it costs only a cold start.
func (p *Proxy) takeSnapshot() *os.File {
	dir := p.cfg.SnapshotDir
	if dir == "" {
		return nil
	}
	var err error
	if p.snapshots, err = store.ClaimSnapshots(dir); err != nil {
		p.log.Warn().Str("dir", dir).Err(err).Msg("cannot write to the snapshot directory")
	}
	if p.snapshots == nil {
		return nil
	}
	file, err := p.snapshots.Take()
	p.warnOfSnapshot(err)
	return file
}

func (p *Proxy) warnOfSnapshot(err error) {
	if err != nil {
		p.log.Warn().Str("dir", p.cfg.SnapshotDir).Err(err).Msg("cannot use the snapshot; starting cold")
	}
}

// restore loads a snapshot, which may be nil, in the background.
func (p *Proxy) restore(file *os.File) {
	if file == nil {
		return
	}
	since := p.store.Log().Position()
	go func() {
		defer file.Close() //nolint:errcheck // only read
		p.warnOfSnapshot(p.load(file, since))
	}()
}

func (p *Proxy) load(file *os.File, since purge.Position) error {
	began := time.Now()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	p.log.Info().Int64("bytes", info.Size()).Msg("loading the snapshot")
	snap, err := store.OpenSnapshot(file, info.Size())
	if err != nil {
		return err
	}
	if err := snap.Adopt(p.adopt); err != nil {
		return err
	}
	purged, err := p.fleet.Resume(p.life, snap.Position, &since)
	if p.life.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}
	var loaded, skipped int
	progress := time.Tick(time.Second)
	for o := range snap.Objects(p.store) {
		if !purged(o.Subject()) && p.store.Restore(o, since) {
			loaded++
		} else {
			skipped++
		}
		select {
		case <-progress:
			if time.Since(began) > maxLoadTime {
				p.log.Warn().Int("loaded", loaded).Msg("the snapshot takes too long to load; leaving the colder entries out")
				return nil
			}
			p.log.Info().Int("loaded", loaded).Int("skipped", skipped).Msg("loading the snapshot")
		case <-p.life.Done():
			return nil
		default:
		}
	}
	p.log.Info().Int("loaded", loaded).Int("skipped", skipped).Dur("took_ms", time.Since(began)).Msg("snapshot loaded")
	return snap.Err
}

// save closes the store, and leaves the cache for the next start: on the disk if there is one, or
// else in a snapshot.
func (p *Proxy) save() {
	defer p.store.Close()
	if p.snapshots == nil || p.store.Disk() != nil {
		return
	}
	began := time.Now()
	saved, err := p.snapshots.Save(p.store, store.Label{Identity: p.identity(), Position: p.store.Log().Position().Token()})
	if err != nil {
		p.log.Warn().Str("dir", p.cfg.SnapshotDir).Err(err).Msg("cannot write the snapshot; the next start will be cold")
		return
	}
	p.log.Info().Int("entries", saved).Dur("took_ms", time.Since(began)).Msg("snapshot written")
}
