package purge

import (
	"unicode/utf8"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// AppendForJSON appends selectors in a form that JSON does not alter. It holds
// only UTF-8, so other bytes are escaped in a target, which selects the same, and
// elsewhere the condition is dropped, which selects more.
func AppendForJSON(dst, selectors []Selector) []Selector {
	for _, sel := range selectors {
		for _, target := range []*string{&sel.Target, &sel.Prefix} {
			if !utf8.ValidString(*target) {
				*target = message.Escape(*target, func(c byte) bool { return c >= utf8.RuneSelf })
			}
		}
		for _, name := range []*string{&sel.Host, &sel.Tag} {
			if !utf8.ValidString(*name) {
				*name = ""
			}
		}
		dst = append(dst, sel)
	}
	return dst
}
