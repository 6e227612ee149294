//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
)

// work is a row of the speed table.
type work struct {
	id, title string
	objects
	keys int
	bars map[*product]float64 // the least ratio to each peer that meets Larder's aim
}

// overBest is a bar against the best peer, and so against each.
func overBest(ratio float64) map[*product]float64 {
	return map[*product]float64{varnish: ratio, nginx: ratio, haproxy: ratio}
}

var speedRows = []work{
	{"1k", "1 KiB hit", objects{"hit", "1k", nil}, 1, map[*product]float64{varnish: 2.5, nginx: 1.3, haproxy: 1}},
	{"16k", "16 KiB hit", objects{"hit", "16k", nil}, 1, overBest(1.15)},
	{"256k", "256 KiB hit", objects{"hit", "256k", nil}, 1, overBest(1)},
	{"pass", "1 KiB uncacheable", objects{"pass", "1k", nil}, 1, map[*product]float64{nginx: 1}},
	{"keys", "1 KiB hit, 100,000 keys, browser headers", objects{"many", "1k", browserHeaders}, 100_000, nil},
}

var browserHeaders = []string{
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
	"Accept-Encoding: gzip, deflate, br, zstd",
	"Accept-Language: en-GB,en;q=0.9,de;q=0.8",
	"Referer: https://" + host + "/catalogue/preserves?page=2&sort=price",
	`Sec-CH-UA: "Chromium";v="140", "Not=A?Brand";v="24"`,
	"Sec-CH-UA-Mobile: ?0",
	`Sec-CH-UA-Platform: "Linux"`,
	"Sec-Fetch-Dest: document",
	"Sec-Fetch-Mode: navigate",
	"Sec-Fetch-Site: same-origin",
	"Upgrade-Insecure-Requests: 1",
	"Cookie: consent=necessary%2Cstatistics; theme=dark; visitor=5f0c2a7e91b44d3c8a6e0d17b9c3f248; visits=1.2.1790000000.1790003600",
}

// outcome is how each proxy did at a row.
type outcome struct {
	work
	entrants []*entrant
}

func (b *bench) speed(ctx context.Context) error {
	var outcomes []outcome
	var err error
	for _, w := range speedRows {
		if !wanted(b.only, w.id) {
			continue
		}
		var o outcome
		if o, err = b.compare(ctx, w, "speed-"+w.id, b.proxyCore, b.loadCore); err != nil {
			break // the rows so far are still worth printing
		}
		outcomes = append(outcomes, o)
	}
	b.printOutcomes("The proxy on one core, wrk and the origin on another.", outcomes)
	if err != nil || b.plot == "" {
		return err
	}
	return writePlot(b.plot, outcomes)
}

func (b *bench) cores(ctx context.Context) error {
	w := speedRows[0]
	w.bars = nil
	o, err := b.compare(ctx, w, "cores", b.bothCores(), b.bothCores())
	if err == nil {
		b.printOutcomes("The proxy and wrk sharing two cores.", []outcome{o})
	}
	return err
}

// compare starts the proxies afresh, so that no row inherits another's state.
func (b *bench) compare(ctx context.Context, w work, profile, proxyCPUs, loadCPUs string) (outcome, error) {
	progress("%s: %s", profile, w.title)
	o := outcome{work: w}
	for _, which := range b.chosen {
		p, err := b.start(ctx, which, setup{cpus: proxyCPUs})
		if err != nil {
			return o, err
		}
		defer p.stop()
		if err := b.load(ctx, p, w.objects, 0, w.keys); err != nil {
			return o, p.blame(w.title+": "+p.label, err)
		}
		o.entrants = append(o.entrants, &entrant{proxy: p, keys: w.keys, profile: profile})
	}
	if err := b.alternate(ctx, o.entrants, w.objects, loadCPUs); err != nil {
		return o, fmt.Errorf("%s: %w", w.title, err)
	}
	return o, nil
}

func (b *bench) printOutcomes(placement string, outcomes []outcome) {
	t := table{slices.Concat([]string{"Work", "Proxy"}, costHeadings, []string{"Larder's ratio", "Bar"})}
	for _, o := range outcomes {
		title := o.title
		for _, e := range o.entrants {
			t.add(slices.Concat([]string{title, e.label}, e.runs.costs(), o.against(e))...)
			title = ""
		}
	}
	t.print(fmt.Sprintf("%s %s The ratio is Larder's requests per CPU-second over the peer's: the median of the rounds, then their range.",
		placement, b.method()))
}

func (b *bench) method() string {
	return fmt.Sprintf("%d connections; medians of %d × %s.", connections, b.rounds, b.duration)
}

// against returns the cells that compare Larder with a peer.
func (o outcome) against(peer *entrant) []string {
	first := o.entrants[0]
	if first.product != larder || peer == first {
		return []string{"", ""}
	}
	r := ratiosOf(peer.runs, first.runs, sample.cpuMicros)
	bar, ok := o.bars[peer.product]
	if !ok {
		return []string{r.String(), ""}
	}
	return []string{r.String(), verdict(fixed(2, bar)+"×", median(r) >= bar)}
}
