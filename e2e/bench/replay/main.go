// Replay compares the hit ratios of cachecore and other caches on request
// traces, and prints them as a Markdown table.
//
// Each cache starts cold, with 1, 5 and 20% of a trace's distinct bytes. Every
// request is a get, followed on a miss by a set and the cache's maintenance.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/larder-cache/larder/e2e/bench/internal/caches"
)

var budgetPercents = []int64{1, 5, 20}

type library = caches.Library[uint64]

func main() {
	dir := flag.String("traces", "", "`directory` of traces with one \"KEY SIZE\" a line, named *.txt, *.trace, *.gz or with no extension (default: generated traces)")
	only := flag.String("caches", "", "comma-separated `names` of the caches to run (default: all)")
	flag.Parse()
	if err := run(os.Stdout, *dir, *only); err != nil {
		fmt.Fprintln(os.Stderr, "replay:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, dir, only string) error {
	libraries, err := choose(only)
	if err != nil {
		return err
	}
	var traces []trace
	if dir == "" {
		traces = generated()
	} else {
		traces, err = readDir(dir)
	}
	if err != nil {
		return err
	}
	report(out, traces, libraries)
	return nil
}

func choose(names string) ([]library, error) {
	all := caches.Libraries[uint64]()
	if names == "" {
		return all, nil
	}
	var chosen []library
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(all, func(l library) bool { return strings.EqualFold(l.Name, name) })
		if i < 0 {
			return nil, fmt.Errorf("no cache is called %q", name)
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

func report(out io.Writer, traces []trace, libraries []library) {
	_, _ = fmt.Fprint(out, "Hit ratio / byte hit ratio, in percent.\n\n| Trace | Budget |")
	for _, l := range libraries {
		_, _ = fmt.Fprintf(out, " %s |", l.Name)
	}
	_, _ = fmt.Fprintf(out, "\n|---|--:|%s\n", strings.Repeat("--:|", len(libraries)))

	means := make([]ratios, len(libraries))
	rows := float64(len(traces) * len(budgetPercents))
	for _, t := range traces {
		keys, bytes := t.distinct()
		for _, percent := range budgetPercents {
			cfg := caches.Config{MaxBytes: max(bytes*percent/100, 1), Entries: keys * percent / 100}
			_, _ = fmt.Fprintf(out, "| %s | %d%% |", t.name, percent)
			for i, l := range libraries {
				r := replay(t, l.New(cfg))
				_, _ = fmt.Fprintf(out, " %s |", r)
				means[i].hits += r.hits / rows
				means[i].bytes += r.bytes / rows
			}
			_, _ = fmt.Fprintln(out)
		}
	}
	_, _ = fmt.Fprint(out, "| **Mean** | |")
	for _, mean := range means {
		_, _ = fmt.Fprintf(out, " **%s** |", mean)
	}
	_, _ = fmt.Fprintln(out)
}

// ratios are the shares of requests and of bytes that hit.
type ratios struct{ hits, bytes float64 }

func (r ratios) String() string { return fmt.Sprintf("%.1f / %.1f", 100*r.hits, 100*r.bytes) }

func replay(t trace, c caches.Cache[uint64]) ratios {
	defer c.Close()
	var hits, hitBytes, bytes float64
	for _, r := range t.requests {
		bytes += float64(r.size)
		if _, ok := c.Get(r.key); ok {
			hits++
			hitBytes += float64(r.size)
			continue
		}
		c.Set(r.key, r.size)
		c.Settle()
	}
	return ratios{hits / float64(len(t.requests)), hitBytes / bytes}
}
