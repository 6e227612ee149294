package message

import (
	"unsafe"
)

// Borrow views b as a string that is valid until b changes.
func Borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Trim removes optional white space from both ends of s.
func Trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// ParseDigits reads a run of decimal digits and nothing else. A value too
// large for an int64 saturates.
func ParseDigits(s string) (n int64, ok bool) {
	const limit = 1<<63 - 1
	for i := range len(s) {
		digit := int64(s[i] - '0')
		switch {
		case digit > 9:
			return 0, false
		case n > (limit-digit)/10:
			n = limit
		default:
			n = n*10 + digit
		}
	}
	return n, s != ""
}
