package keying

import (
	"slices"
	"strings"
)

// Header gives access to a request's header lines.
type Header interface {
	// Line returns the first line called name, in any case, at or after
	// position from, and the position at which to look for the next one.
	Line(name string, from int) (value string, next int, ok bool)
}

// Vary returns the canonical form of a Vary field: its names in lower case,
// sorted, once each, joined by commas. The result shares no memory with field.
func Vary(field string) string {
	names := strings.FieldsFunc(strings.ToLower(field), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
	slices.Sort(names)
	return strings.Clone(strings.Join(slices.Compact(names), ","))
}

// AppendVariant appends, as facets, the values that h has for the fields of a
// canonical Vary. Two requests get the same variant only if those fields mean
// the same in both (RFC 9111 section 4.1). Credentials appear as digests.
func AppendVariant(dst []byte, vary string, h Header) []byte {
	return appendVariant(dst, vary, h, "")
}

// AppendLanguageVariant is AppendVariant for a request that asks for nothing
// but language. It returns false unless language is among the request's first
// choices. An empty language stands for the request's only first choice.
//
// A response filed under its Content-Language in this way serves every request
// that prefers that language, whatever else the request would settle for.
func AppendLanguageVariant(dst []byte, vary string, h Header, language string) ([]byte, bool) {
	if !strings.Contains(vary, "accept-language") {
		return dst, false
	}
	var room [maxChoices]choice
	choices, ok := parseChoices(room[:0], h, "accept-language")
	if !ok || len(choices) == 0 || choices[0].weight == 0 {
		return dst, false
	}
	best := choices[0].weight
	choices = slices.DeleteFunc(choices, func(c choice) bool { return c.weight < best })
	if language == "" && len(choices) == 1 {
		language = choices[0].name
	}
	if language == "*" || !slices.ContainsFunc(choices, func(c choice) bool { return strings.EqualFold(c.name, language) }) {
		return dst, false
	}
	return appendVariant(dst, vary, h, language), true
}

func appendVariant(dst []byte, vary string, h Header, language string) []byte {
	for vary != "" {
		var name string
		name, vary, _ = strings.Cut(vary, ",")
		if _, _, present := h.Line(name, 0); !present {
			continue
		}
		dst = AppendFacet(dst, name, "")
		switch {
		case name == "accept-language" && language != "":
			dst = appendLower(dst, language)
		case name == "accept-language" || name == "accept-encoding":
			dst = appendChoices(dst, h, name)
		case isSecret(name):
			dst = digestFrom(appendLines(dst, h, name), len(dst))
		default:
			dst = appendList(dst, h, name)
		}
	}
	return dst
}

// isSecret reports whether a field's name, in lower case, suggests that it holds a credential.
func isSecret(name string) bool {
	for _, word := range [...]string{"cookie", "auth", "token", "key", "session", "secret"} {
		if strings.Contains(name, word) {
			return true
		}
	}
	return false
}

// appendLines appends a field's lines untouched.
func appendLines(dst []byte, h Header, name string) []byte {
	for value, next, ok := h.Line(name, 0); ok; value, next, ok = h.Line(name, next) {
		dst = append(append(dst, value...), '\n')
	}
	return dst
}

// appendList appends a field's lines as one list, without white space around
// its commas. Quoted strings stay as they are.
func appendList(dst []byte, h Header, name string) []byte {
	start, first := len(dst), true
	for value, next, ok := h.Line(name, 0); ok; value, next, ok = h.Line(name, next) {
		if !first {
			dst = append(dst, ',')
		}
		first = false
		quoted, afterComma := false, true
		for i := 0; i < len(value); i++ {
			c := value[i]
			switch {
			case quoted && c == '\\' && i+1 < len(value):
				dst = append(dst, c)
				i++
				c = value[i]
			case c == '"':
				quoted = !quoted
			case !quoted && afterComma && blank(c):
				continue
			case !quoted && c == ',':
				for len(dst) > start && blank(dst[len(dst)-1]) {
					dst = dst[:len(dst)-1]
				}
			}
			dst, afterComma = append(dst, c), c == ','
		}
	}
	return dst
}

func blank(c byte) bool { return c == ' ' || c == '\t' }
