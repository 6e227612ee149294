//go:build linux

package main

import (
	"errors"
	"fmt"
	"html"
	"os"
	"strings"
)

// writePlot draws a group of bars for each row. Rows differ tenfold, so each has
// its own scale and every bar its figure. The chart brings its own background,
// because an SVG shown as an image cannot know the page's.
func writePlot(path string, outcomes []outcome) error {
	if len(outcomes) == 0 {
		return errors.New("-plot: -only leaves no row of the speed mode")
	}
	const (
		width, margin    = 680, 20
		barLeft, longest = 96, 490
		line             = 21
	)
	var body strings.Builder
	text := func(x float64, y int, style, s string) {
		fmt.Fprintf(&body, "<text x=\"%.0f\" y=\"%d\"%s>%s</text>\n", x, y, style, html.EscapeString(s))
	}
	const title, bold = "CPU time per request on one core", ` font-weight="600"`
	text(margin, 32, bold+` font-size="16"`, title)
	text(margin, 52, ` fill="#59636e"`, "Shorter is better. Each group has its own scale.")
	y := 52
	for _, o := range outcomes {
		y += line + 12
		text(margin, y, bold, o.title)
		var slowest float64
		for _, e := range o.entrants {
			slowest = max(slowest, e.runs.median(sample.cpuMicros))
		}
		for _, e := range o.entrants {
			y += line
			micros, colour := e.runs.median(sample.cpuMicros), "#9aa4af"
			if e.product == larder {
				colour = "#0969da"
			}
			length := longest * micros / slowest
			text(barLeft-8, y, ` text-anchor="end"`, e.label)
			fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"15\" rx=\"2\" fill=\"%s\"/>\n", barLeft, y-12, length, colour)
			text(barLeft+length+6, y, "", fixed(1, micros)+" µs")
		}
	}
	svg := fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>%s</title>
<rect width="100%%" height="100%%" rx="8" fill="#f6f8fa"/>
%s</svg>
`, width, y+margin, title, body.String())
	return os.WriteFile(path, []byte(svg), 0o644)
}
