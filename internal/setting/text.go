package setting

import "strings"

// ParseSwitch reads the words that people write for true and false.
func ParseSwitch(text string) (on, ok bool) {
	switch strings.ToLower(text) {
	case "true", "t", "1", "yes", "y", "on":
		return true, true
	case "false", "f", "0", "no", "n", "off":
		return false, true
	}
	return false, false
}

// Unquote removes one pair of quotes from around the whole text.
func Unquote(text string) string {
	if len(text) < 2 || text[0] != '"' && text[0] != '\'' || strings.IndexByte(text[1:], text[0]) != len(text)-2 {
		return text
	}
	return strings.TrimSpace(text[1 : len(text)-1])
}
