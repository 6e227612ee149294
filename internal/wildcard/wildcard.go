// Package wildcard matches text against patterns in which * stands for any run of
// characters, and nothing else is special.
package wildcard

import (
	"strings"
	"unsafe"
)

// Match reports whether the whole of s matches the pattern.
func Match(pattern, s string) bool {
	i := 0
	for ; i < len(pattern) && pattern[i] != '*'; i++ {
		if i == len(s) || s[i] != pattern[i] {
			return false
		}
	}
	if i == len(pattern) {
		return i == len(s)
	}
	for pattern, s = pattern[i+1:], s[i:]; ; {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(s, part)
		}
		var found bool
		_, s, found = strings.Cut(s, part)
		if !found {
			return false
		}
		pattern = rest
	}
}

// Any reports whether s matches one of the patterns.
func Any(patterns []string, s string) bool {
	for _, pattern := range patterns {
		if Match(pattern, s) {
			return true
		}
	}
	return false
}

// FoldField returns a pattern for the names of header fields as MatchField needs it.
func FoldField(pattern string) string { return string(appendFolded(nil, pattern)) }

// MatchField is Match for the name of a header field. Case does not matter, and an
// underscore counts as a hyphen, as it does in CGI, PHP and WSGI.
func MatchField(folded, name string) bool {
	var room [64]byte
	text := appendFolded(room[:0], name)
	return Match(folded, unsafe.String(unsafe.SliceData(text), len(text)))
}

func appendFolded(dst []byte, name string) []byte {
	for _, c := range []byte(name) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		} else if c == '_' {
			c = '-'
		}
		dst = append(dst, c)
	}
	return dst
}

// Set is a list of patterns. It rejects most texts by their first byte alone.
type Set struct {
	patterns []string
	starts   [256]bool
}

// NewSet returns the set of some patterns, none of which is empty.
func NewSet(patterns []string) *Set {
	s := &Set{patterns: patterns}
	for _, pattern := range patterns {
		for c := range s.starts {
			s.starts[c] = s.starts[c] || pattern[0] == '*' || pattern[0] == byte(c)
		}
	}
	return s
}

// Has reports whether text, which is not empty, matches a pattern. A nil set has none.
func (s *Set) Has(text string) bool {
	return s != nil && text != "" && s.starts[text[0]] && Any(s.patterns, text)
}
