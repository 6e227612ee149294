package message

import (
	"fmt"
	"strconv"
	"strings"
)

// Escape percent-encodes the bytes that encodes accepts. Unlike package url, it leaves
// the escapes that s already has as they are.
func Escape(s string, encodes func(c byte) bool) string {
	out := make([]byte, 0, len(s))
	for _, c := range []byte(s) {
		if encodes(c) {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return Borrow(out)
}

// Unescape decodes the percent-escapes of the bytes that decodes accepts. Other
// escapes, and a percent sign that starts none, stay as they are.
func Unescape(s string, decodes func(c byte) bool) string {
	return unescape(s, decodes, func(escape string) string { return escape })
}

// NormaliseEscapes decodes like Unescape, and puts the escapes that it keeps in upper case
// (RFC 3986 section 6.2.2.1).
func NormaliseEscapes(s string, decodes func(c byte) bool) string {
	return unescape(s, decodes, strings.ToUpper)
}

// AnyByte accepts every byte. With it, Unescape decodes all escapes.
func AnyByte(byte) bool { return true }

func unescape(s string, decodes func(c byte) bool, keep func(escape string) string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	out := make([]byte, 0, len(s))
	for s != "" {
		c, ok := leadingEscape(s)
		switch {
		case !ok:
			out, s = append(out, s[0]), s[1:]
		case decodes(c):
			out, s = append(out, c), s[3:]
		default:
			out, s = append(out, keep(s[:3])...), s[3:]
		}
	}
	return Borrow(out)
}

// leadingEscape returns the byte that an escape at the start of s stands for.
func leadingEscape(s string) (c byte, ok bool) {
	if len(s) < 3 || s[0] != '%' {
		return 0, false
	}
	n, err := strconv.ParseUint(s[1:3], 16, 8)
	return byte(n), err == nil
}
