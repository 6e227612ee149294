package proxy

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// maxLoadTime bounds loading. Each entry is checked against every purge since the
// start, so under many writes it grows slower and slower.
const maxLoadTime = 2 * time.Minute

// identity is what a snapshot's responses depend on beside their keys.
func (p *Proxy) identity() string {
	cfg := p.cfg
	identity := fmt.Sprintf("upstream=%s own_host=%t set_cookie=%s default_ttl=%s stale_if_error=%s stale_while_revalidate=%s",
		cfg.Upstream, cfg.UpstreamOwnHost, cfg.SetCookie, cfg.DefaultTTL, cfg.StaleIfError, cfg.StaleWhileRevalidate)
	if cfg.MaxTTL.Duration > 0 {
		identity += " max_ttl=" + cfg.MaxTTL.String()
	}
	if cfg.ForwardTags {
		identity += " forward_tags=true"
	}
	if len(cfg.Redis.Addresses) > 0 {
		identity += " namespace=" + cfg.Namespace
	}
	return identity
}

// restore takes the snapshot before anything is served, and loads it in the
// background. Whatever goes wrong costs only a cold start.
func (p *Proxy) restore() {
	dir := p.cfg.SnapshotDir
	if dir == "" {
		return
	}
	warn := func(err error) { p.log.Warn().Str("dir", dir).Err(err).Msg("cannot use the snapshot; starting cold") }
	var err error
	if p.snapshots, err = store.ClaimSnapshots(dir); err != nil {
		p.log.Warn().Str("dir", dir).Err(err).Msg("cannot write to the snapshot directory")
	}
	if p.snapshots == nil {
		return
	}
	file, err := p.snapshots.Take()
	if err != nil {
		warn(err)
	}
	if file == nil {
		return
	}
	since := p.store.Log().Position()
	go func() {
		defer file.Close() //nolint:errcheck // only read
		if err := p.load(file, since); err != nil {
			warn(err)
		}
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
	if snap.Identity != p.identity() {
		return errors.New("the snapshot is from another upstream or other settings: " + snap.Identity)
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
		if !purged(o) && p.store.Restore(o, since) {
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

func (p *Proxy) save() {
	if p.snapshots == nil {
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
