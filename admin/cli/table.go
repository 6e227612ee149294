package cli

import (
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
)

// table aligns rows. A row of one cell, or none, starts the columns afresh.
type table struct{ w *tabwriter.Writer }

func (t *table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = harmless(cell)
	}
	_, _ = fmt.Fprintln(t.w, strings.Join(cells, "\t"))
}

// list writes a row of values, unless there are none.
func (t *table) list(name string, values []string) {
	if len(values) > 0 {
		t.row(name, strings.Join(values, " "))
	}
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

// harmless escapes the characters that a terminal would act on, since URLs and tags are
// chosen by strangers.
func harmless(text string) string {
	var b strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
