package proxy

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// simProcess is a proxy from its start until it is killed.
type simProcess struct {
	*Proxy
	files *disktest.Files
}

func (s *simulation) startProcess(files *disktest.Files, random *rand.Rand) {
	s.current.Store(s.newProcess(s.cfg, files, random, nil))
}

// newProcess starts a process that joins a fleet, unless join is nil.
func (s *simulation) newProcess(cfg *config.Config, files *disktest.Files, random *rand.Rand, join fleet.Join) *simProcess {
	log := zerolog.New(errorLog(s.Report)).Level(zerolog.ErrorLevel)
	p, err := withoutPorts(cfg, log, s.origin, func(opts *cache.Options) {
		opts.Store.ChunkSize, opts.Store.Poison, opts.Fleet = body.ChunkSize/shrink, true, join
		opts.Store.MaxSliced = max(opts.Store.MaxSliced, s.maxSliced)
		if s.cfg.DiskSize > 0 {
			opts.Disk = &cache.Disk{Files: files, Size: int64(cfg.DiskSize)}
			opts.Fleet = slowDown(files, random, join)
		}
	})
	if err != nil {
		panic(err)
	}
	return &simProcess{p, files}
}

// slowDown returns a fleet.Join that gives the files their latency first. A cache joins once it
// has opened its disk, and before it loads that.
func slowDown(files *disktest.Files, random *rand.Rand, join fleet.Join) fleet.Join {
	var mu sync.Mutex
	own, latency := rand.New(rand.NewPCG(random.Uint64(), 0)), oneOf[time.Duration](random, 1, 10)*time.Millisecond
	return func(self fleet.Replica) (fleet.Fleet, error) {
		files.Before(func(string, string) error {
			mu.Lock()
			pause := upTo(own, latency)
			mu.Unlock()
			time.Sleep(pause)
			return nil
		})
		if join == nil {
			return fleet.Alone(self), nil
		}
		return join(self)
	}
}

// crash kills the process or cuts its power, may damage a segment, and starts the next. The
// old one runs on over files of its own, unheard.
func (s *simulation) crash(random *rand.Rand) {
	time.Sleep(upTo(random, 6*time.Second))
	select {
	case <-oneOf(random, s.purged, s.replaced, nil):
	case <-time.After(time.Second):
	}
	p, kind := s.current.Load(), "kills"
	s.current.Store(&simProcess{Proxy: p.Proxy})
	files := p.files.Kill()
	if random.IntN(2) == 0 {
		files, kind = p.files.CutPower(random), "power-cuts"
	}
	s.Counts.Add("disk", kind)
	names, _ := files.List()
	for _, name := range names {
		if strings.HasSuffix(name, ".segment") && random.IntN(8) == 0 {
			files.Damage(name, random.IntN(1<<30))
			s.Counts.Add("disk", "damage")
		}
	}
	s.startProcess(files, random)
	time.AfterFunc(simPatience, func() { s.end(p) })
}

func tell(listener chan<- struct{}) {
	select {
	case listener <- struct{}{}:
	default:
	}
}

func (s *simulation) end(p *simProcess) {
	stats := p.cache.Stats()
	p.Close()
	for reason := range stats.NotCached {
		s.Counts.Add("unstored", reason)
	}
	for what, happened := range map[string]bool{"collapsing": stats.Requests[vocab.Collapsed] > 0, "evicting": stats.Held.Evictions > 0} {
		if happened {
			s.Counts.Add("cache", what)
		}
	}
	if stats.Disk != nil && stats.Disk.Hits > 0 {
		s.Counts.Add("disk", "hits")
	}
	if peak := p.files.Peak(); peak > int64(s.cfg.DiskSize) {
		s.Report(fmt.Sprintf("the files took %d bytes of %d", peak, s.cfg.DiskSize))
	}
}

func (p *simProcess) diskIndex() int64 {
	if tier := p.cache.Store().Disk(); tier != nil {
		return tier.Memory()
	}
	return 0
}
