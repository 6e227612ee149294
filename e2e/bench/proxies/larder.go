//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sync/errgroup"
)

// stats is part of Larder's /stats.
type stats struct {
	Entries, Bytes, Evictions, Rejections, Connections int
	Disk                                               struct {
		State   string
		Entries int
	}
}

func (p *proxy) stats(ctx context.Context) (s stats, err error) {
	page, err := fetch(ctx, p.admin, "/stats")
	if err == nil {
		err = json.Unmarshal(page, &s)
	}
	return s, err
}

var (
	heapAlloc = regexp.MustCompile(`# HeapAlloc = (\d+)`)
	offHeap   = regexp.MustCompile(`(?m)^larder_cache_off_heap_bytes (\S+)$`)
)

// liveMemory is the live heap, and what Larder keeps outside it. It collects twice,
// because it takes two collections to empty a sync.Pool.
func (p *proxy) liveMemory(ctx context.Context) (int64, error) {
	var page []byte
	for range 2 {
		var err error
		page, err = fetch(ctx, p.admin, "/debug/pprof/heap?gc=1&debug=1")
		if err != nil {
			return 0, err
		}
	}
	heap, heapErr := findNumber(heapAlloc, page)
	page, fetchErr := fetch(ctx, p.admin, "/metrics")
	outside, outsideErr := findNumber(offHeap, page)
	return heap + outside, errors.Join(heapErr, fetchErr, outsideErr)
}

// fillUp loads a cache of budgetMiB until it has no room, and returns its entries.
func (b *bench) fillUp(ctx context.Context, p *proxy, o objects) (int, error) {
	const batch = 2000
	for key := 0; key*len(b.origin.bodies[o.body]) < 2*budgetMiB*mib; key += batch {
		if err := b.load(ctx, p, o, key, key+batch); err != nil {
			return 0, err
		}
		if s, err := p.stats(ctx); err != nil || s.Evictions+s.Rejections > 0 {
			return s.Entries, err
		}
	}
	return 0, fmt.Errorf("twice the budget of %d MiB went in and nothing was evicted", budgetMiB)
}

// saveProfile profiles a run of its own, so that no reported figure pays for it.
func (b *bench) saveProfile(ctx context.Context, p *proxy, l load, name string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		_, err := b.generate(ctx, p, l)
		return err
	})
	group.Go(func() error {
		profile, err := fetch(ctx, p.admin, fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", l.duration.Seconds()))
		if err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(b.profile, name+".pprof"), profile, 0o644)
	})
	return group.Wait()
}
