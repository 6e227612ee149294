package message

import "strings"

// Cookies yields a request's cookies as name=value, exactly as they were sent.
func (h Header) Cookies(yield func(pair string) bool) {
	for line, next, ok := h.Line("Cookie", 0); ok; line, next, ok = h.Line("Cookie", next) {
		for pair := range strings.SplitSeq(line, ";") {
			pair = Trim(pair)
			if pair != "" && !yield(pair) {
				return
			}
		}
	}
}

// CutPair splits a cookie or a query parameter into its name and its value.
func CutPair(pair string) (name, value string) {
	name, value, _ = strings.Cut(pair, "=")
	return Trim(name), Trim(value)
}

// NameOf returns the name of a cookie or a query parameter.
func NameOf(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	return Trim(name)
}
