package cli

import (
	"fmt"
	"strings"

	"github.com/larder-cache/larder/proxy"
)

// printAdvice leaves settings and rules unindented, so that they can be pasted.
func printAdvice(t *table, report proxy.Advice) {
	if len(report.Advice) == 0 {
		t.row("Nothing to suggest from the traffic so far. For the reasons why responses were not cached, run: larder stats")
		t.row()
	}
	for i, s := range report.Advice {
		t.paragraph(fmt.Sprintf("%d. %s of requests. %s", i+1, percent(s.Share), s.Summary))
		t.paragraph("Safe only if: " + s.SafeIf)
		t.paragraph(s.Where)
		t.row()
		for line := range strings.Lines(s.Setting + s.Rule) {
			t.row(strings.TrimSuffix(line, "\n"))
		}
		t.row()
	}
	if len(report.SessionCookies) > 0 {
		t.paragraph("These cookies cause passes too, but seem to identify users: " + strings.Join(report.SessionCookies, ", ") + ".")
		t.row()
	}
	t.row("BUDGET", "HIT RATIO")
	for _, p := range report.SizeCurve {
		t.row(size(p.BudgetBytes), percent(p.HitRatio))
	}
}
