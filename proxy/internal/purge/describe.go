package purge

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
)

// Describe returns a purge's first selectors as short texts, for a log.
func Describe(p Purge) []string {
	const maxDescribed = 20
	texts := make([]string, min(len(p.Selectors), maxDescribed))
	for i := range texts {
		texts[i] = describeSelector(&p.Selectors[i])
	}
	return texts
}

func describeSelector(sel *Selector) string {
	source := func(re *regexp.Regexp) string {
		if re == nil {
			return ""
		}
		return re.String()
	}
	var conditions []string
	for _, c := range [...]struct{ name, value string }{
		{"host=", sel.Host},
		{"url=", sel.Target},
		{"prefix=", sel.Prefix},
		{"tag=", sel.Tag},
		{"host~", source(sel.HostPattern)},
		{"url~", source(sel.TargetPattern)},
		{"tags~", source(sel.TagsPattern)},
		{"type~", source(sel.TypePattern)},
	} {
		if c.value != "" {
			conditions = append(conditions, fmt.Sprintf("%s%.200s", c.name, c.value))
		}
	}
	return cmp.Or(strings.Join(conditions, " "), "all")
}
