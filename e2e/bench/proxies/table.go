//go:build linux

package main

import (
	"fmt"
	"strings"
)

// table is a Markdown table, headings first.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// print prints nothing if there are only headings.
func (t table) print(caption string) {
	if len(t) < 2 {
		return
	}
	fmt.Printf("\n%s\n\n", caption)
	for i, row := range t {
		fmt.Printf("| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Println(strings.Repeat("|---", len(row)) + "|")
		}
	}
}

func fixed(digits int, v float64) string { return fmt.Sprintf("%.*f", digits, v) }
func inMiB(bytes float64) string         { return fixed(1, bytes/mib) + " MiB" }

// costHeadings names the cells of series.costs.
var costHeadings = []string{"CPU µs/request", "Requests/s", "p99 ms", "Cores used"}

func (s series) costs() []string {
	return []string{
		fixed(1, s.median(sample.cpuMicros)), fixed(0, s.median(sample.perSecond)),
		fixed(2, s.median(sample.p99Millis)), fixed(2, s.median(sample.busy)),
	}
}
