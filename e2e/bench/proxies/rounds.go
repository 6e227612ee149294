//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// entrant is a proxy that has been loaded with keys objects, and its runs.
type entrant struct {
	*proxy
	keys    int
	profile string // name of its profile
	runs    series
}

// series is a sample for each round.
type series []sample

func (s series) median(of func(sample) float64) float64 {
	values := make([]float64, len(s))
	for i := range s {
		values[i] = of(s[i])
	}
	return median(values)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// ratios divides a by b round by round, which cancels drift that they share.
type ratios []float64

func ratiosOf(a, b series, of func(sample) float64) ratios {
	r := make(ratios, len(a))
	for i := range a {
		r[i] = of(a[i]) / of(b[i])
	}
	return r
}

func (r ratios) String() string {
	return fmt.Sprintf("%.2f× (%.2f–%.2f)", median(r), slices.Min(r), slices.Max(r))
}

// alternate warms the entrants up and then runs each once a round. Each round
// starts with the next, so that none always has the same place.
func (b *bench) alternate(ctx context.Context, entrants []*entrant, w work, cpus string) error {
	common, err := b.loadOf(ctx, w)
	if err != nil {
		return err
	}
	loadFor := func(e *entrant, seed int, d time.Duration) load {
		l := common
		l.cpus, l.keys, l.seed, l.duration = cpus, e.keys, seed, d
		if e.keys == 1 {
			l.pattern = "one"
		}
		return l
	}
	for _, e := range entrants {
		for seed, bytes := -1, int64(0); seed == -1 || w.way == churning && bytes < 2*budgetMiB*mib; seed-- {
			t, err := b.generate(ctx, e.proxy, loadFor(e, seed, time.Second))
			if err != nil {
				return e.blame(e.label, err)
			}
			bytes += t.Bytes
		}
	}
	for round := range b.rounds {
		for i := range entrants {
			e := entrants[(round+i)%len(entrants)]
			s, err := b.measure(ctx, e.proxy, loadFor(e, round+1, b.duration))
			if err == nil {
				err = s.verify(w, len(b.origin.bodies[w.body]))
			}
			if err != nil {
				return e.blame(e.label, err)
			}
			progress("  round %d  %-8s %7.1f µs %7.0f/s  p99 %.2f ms", round+1, e.label, s.cpuMicros(), s.perSecond(), s.p99Millis())
			e.runs = append(e.runs, s)
		}
	}
	for _, e := range entrants {
		err := b.load(ctx, e.proxy, w.objects, 0, min(e.keys, 1000)) // wrk only counts bytes; this compares them
		if err == nil && e.product == larder && b.profile != "" {
			err = b.saveProfile(ctx, e.proxy, loadFor(e, b.rounds+1, b.duration), e.profile)
		}
		if err != nil {
			return e.blame(e.label, err)
		}
	}
	return nil
}

// loadOf returns what all runs of a row have in common.
func (b *bench) loadOf(ctx context.Context, w work) (load, error) {
	l := load{pattern: "random", prefix: w.prefix(), headers: w.headers, way: w.way}
	switch w.way {
	case churning:
		l.pattern, l.prefix = "churn", "/"+w.policy+"/"
	case reconnected:
		l.headers = []string{"Connection: close"}
	case validating:
		c, err := dial(ctx, b.origin.addr)
		if err != nil {
			return l, err
		}
		defer c.Close()
		res, err := c.ask(w.objects, 0)
		if err != nil {
			return l, err
		}
		l.headers = []string{"If-None-Match: " + res.Header.Get("ETag")}
	default:
	}
	return l, nil
}
