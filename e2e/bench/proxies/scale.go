//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
)

const nearlyFull = 0.95 // of the entries at which eviction starts

func (b *bench) scale(ctx context.Context) error {
	if !slices.Contains(b.chosen, larder) {
		return nil
	}
	o := objects{policy: "many", body: "1k"}
	progress("scale: finding how many entries fit")
	var capacity int
	err := b.with(ctx, larder, setup{cpus: b.proxyCore, budgetMiB: budgetMiB}, func(p *proxy) (err error) {
		capacity, err = b.fillUp(ctx, p, o)
		return err
	})
	if err != nil {
		return err
	}
	var entrants []*entrant
	for _, budget := range []int{budgetMiB, b.largeMiB} {
		p, err := b.start(ctx, larder, setup{cpus: b.proxyCore, budgetMiB: budget})
		if err != nil {
			return err
		}
		defer p.stop()
		p.label = fmt.Sprintf("%d MiB", budget)
		keys := int(nearlyFull * float64(capacity) * float64(budget) / budgetMiB)
		progress("scale: loading %d entries into %s", keys, p.label)
		if err := b.load(ctx, p, o, 0, keys); err != nil {
			return p.blame(p.label, err)
		}
		entrants = append(entrants, &entrant{proxy: p, keys: keys, profile: fmt.Sprintf("scale-%d", budget)})
	}
	if err := b.alternate(ctx, entrants, work{objects: o}, b.loadCore); err != nil {
		return err
	}
	return b.printScale(entrants[0], entrants[1])
}

func (b *bench) printScale(small, large *entrant) error {
	t := table{slices.Concat([]string{"Budget", "Entries", "Peak RSS"}, costHeadings)}
	for _, e := range []*entrant{small, large} {
		memory, err := e.resident()
		if err != nil {
			return err
		}
		t.add(append([]string{e.label, strconv.Itoa(e.keys), inMiB(memory.peak)}, e.runs.costs()...)...)
	}
	t.print("Larder on one core: uniformly random 1 KiB hits in a nearly full cache. " + b.method())

	growth := table{{"Measure", "Large over small"}}
	add := func(name string, of func(sample) float64) {
		r := ratiosOf(large.runs, small.runs, of)
		growth.add(name, r.String())
	}
	add("CPU per hit", sample.cpuMicros)
	add("p99", sample.p99Millis)
	growth.print("Growth: the median of the rounds, then their range.")
	return nil
}
