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
	way  way
}

// way is how the requests of a row are made.
type way uint8

const (
	kept        way = iota // HTTP/1.1 on connections that stay open
	overTLS                // the same over TLS
	overHTTP2              // HTTP/2 over TLS
	validating             // with If-None-Match, for a 304
	reconnected            // on a new connection each
	churning               // for URLs that never repeat, in a full cache
)

func (w way) secure() bool { return w == overTLS || w == overHTTP2 }

var speedRows = []work{
	{"1k", "1 KiB hit", objects{"hit", "1k", nil}, 1, kept},
	{"16k", "16 KiB hit", objects{"hit", "16k", nil}, 1, kept},
	{"256k", "256 KiB hit", objects{"hit", "256k", nil}, 1, kept},
	{"keys", "1 KiB hit, 100,000 keys, browser headers", objects{"many", "1k", browserHeaders}, 100_000, kept},
	{"304", "304 from the cache", objects{"hit", "1k", nil}, 1, validating},
	{"connect", "1 KiB hit on a new connection", objects{"hit", "1k", nil}, 1, reconnected},
	{"tls", "16 KiB hit over TLS", objects{"hit", "16k", nil}, 1, overTLS},
	{"h2-1k", "1 KiB hit over HTTP/2 and TLS", objects{"hit", "1k", nil}, 1, overHTTP2},
	{"h2-16k", "16 KiB hit over HTTP/2 and TLS", objects{"hit", "16k", nil}, 1, overHTTP2},
	{"pass", "1 KiB uncacheable", objects{"pass", "1k", nil}, 1, kept},
	{"miss", "URLs that never repeat, in a full cache", objects{"hit", "1k", nil}, 0, churning},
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
		o, err = b.compare(ctx, w, "speed-"+w.id, b.proxyCore, b.loadCore)
		if err != nil {
			break // the rows so far are still worth printing
		}
		outcomes = append(outcomes, o)
	}
	b.printOutcomes("The proxy on one core, the load and the origin on another.", outcomes)
	if err != nil || b.plot == "" {
		return err
	}
	return writePlot(b.plot, outcomes)
}

func (b *bench) cores(ctx context.Context) error {
	o, err := b.compare(ctx, speedRows[0], "cores", b.bothCores(), b.bothCores())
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
		if which == varnish && w.way.secure() { // it has no TLS
			continue
		}
		how := setup{cpus: proxyCPUs, secure: w.way.secure(), small: w.body == "1k" || w.way.secure()}
		if w.way == churning {
			how.budgetMiB = budgetMiB
		}
		p, err := b.start(ctx, which, how)
		if err != nil {
			return o, err
		}
		defer p.stop()
		if err := b.load(ctx, p, w.objects, 0, w.keys); err != nil {
			return o, p.blame(w.title+": "+p.label, err)
		}
		o.entrants = append(o.entrants, &entrant{proxy: p, keys: w.keys, profile: profile})
	}
	if err := b.alternate(ctx, o.entrants, w, loadCPUs); err != nil {
		return o, fmt.Errorf("%s: %w", w.title, err)
	}
	return o, nil
}

func (b *bench) printOutcomes(placement string, outcomes []outcome) {
	t := table{slices.Concat([]string{"Work", "Proxy"}, costHeadings, []string{"Larder's ratio"})}
	for _, o := range outcomes {
		title := o.title
		for _, e := range o.entrants {
			t.add(slices.Concat([]string{title, e.label}, e.runs.costs(), []string{o.against(e)})...)
			title = ""
		}
	}
	t.print(fmt.Sprintf("%s %s The ratio is Larder's requests per CPU-second over the peer's: the median of the rounds, then their range.",
		placement, b.method()))
}

func (b *bench) method() string {
	return fmt.Sprintf("%d connections, or for HTTP/2 %d with %d streams each; medians of %d × %s.", connections, h2Connections, h2Streams, b.rounds, b.duration)
}

// against compares Larder with a peer.
func (o outcome) against(peer *entrant) string {
	first := o.entrants[0]
	if first.product != larder || peer == first {
		return ""
	}
	return ratiosOf(peer.runs, first.runs, sample.cpuMicros).String()
}
