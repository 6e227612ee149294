package cli

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/larder-cache/larder/proxy"
)

// printAdvice leaves settings and rules unindented, so that they can be pasted.
func printAdvice(t *table, body []byte) error {
	var report proxy.Advice
	if err := json.Unmarshal(body, &report); err != nil {
		return err
	}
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
	return nil
}

const lineWidth = 80

// paragraph breaks text into lines.
func (t *table) paragraph(text string) {
	var line string
	for word := range strings.FieldsSeq(text) {
		if line != "" && len(line)+1+len(word) > lineWidth {
			t.row(line)
			line = ""
		}
		line = strings.TrimPrefix(line+" "+word, " ")
	}
	if line != "" {
		t.row(line)
	}
}
