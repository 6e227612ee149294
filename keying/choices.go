package keying

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// choice is a member of Accept-Encoding or Accept-Language.
type choice struct {
	name   string
	weight int // in thousandths
}

const (
	maxChoices = 16
	fullWeight = 1000
)

// parseChoices reads a weighted list, best first and then by name. It returns
// false for a list that is malformed, repeats a name or is implausibly long.
func parseChoices(choices []choice, h Header, name string) ([]choice, bool) {
	for value, next, ok := h.Line(name, 0); ok; value, next, ok = h.Line(name, next) {
		for value != "" {
			var member string
			member, value, _ = strings.Cut(value, ",")
			member = strings.Trim(member, " \t")
			if member == "" {
				continue
			}
			token, parameter, weighted := strings.Cut(member, ";")
			c := choice{strings.Trim(token, " \t"), fullWeight}
			valid := httpguts.ValidHeaderFieldName(c.name) // Codings and languages are tokens, as field names are.
			if valid && weighted {
				c.weight, valid = parseWeight(strings.Trim(parameter, " \t"))
			}
			if !valid || len(choices) == maxChoices ||
				slices.ContainsFunc(choices, func(o choice) bool { return compareFold(o.name, c.name) == 0 }) {
				return nil, false
			}
			choices = append(choices, c)
		}
	}
	slices.SortFunc(choices, func(a, b choice) int {
		return cmp.Or(b.weight-a.weight, compareFold(a.name, b.name))
	})
	return choices, true
}

// parseWeight keeps to the grammar of RFC 9110 section 12.4.2. Were q=0.0001
// rounded to zero, a response for it would reach clients that sent q=0.
func parseWeight(parameter string) (int, bool) {
	if len(parameter) < len("q=0") || parameter[0]|0x20 != 'q' || parameter[1] != '=' {
		return 0, false
	}
	whole, fraction, _ := strings.Cut(parameter[2:], ".")
	if whole != "0" && whole != "1" || len(fraction) > 3 || strings.Trim(fraction, "0123456789") != "" {
		return 0, false
	}
	q, _ := strconv.ParseFloat(parameter[2:], 64)
	return int(q*fullWeight + 0.5), q <= 1
}

func compareFold(a, b string) int {
	for i := range min(len(a), len(b)) {
		if order := cmp.Compare(lower(a[i]), lower(b[i])); order != 0 {
			return order
		}
	}
	return len(a) - len(b)
}

// appendChoices appends a weighted list in canonical form. Codings differ only
// in size, so for them all that counts is which are acceptable.
func appendChoices(dst []byte, h Header, name string) []byte {
	var room [maxChoices]choice
	choices, ok := parseChoices(room[:0], h, name)
	if !ok {
		return appendList(append(dst, ';'), h, name) // No canonical form starts with a semicolon.
	}
	if name == "accept-encoding" {
		for i := range choices {
			choices[i].weight = min(choices[i].weight, 1) * fullWeight
		}
		slices.SortFunc(choices, func(a, b choice) int { return compareFold(a.name, b.name) })
	}
	for i, c := range choices {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = appendLower(dst, c.name)
		if c.weight != fullWeight {
			dst = strconv.AppendFloat(append(dst, ";q="...), float64(c.weight)/fullWeight, 'f', -1, 64)
		}
	}
	return dst
}

// Coding returns the one of the offered content codings that a request's
// Accept-Encoding weighs highest, the earlier on a tie, or "" for none.
func Coding(h Header, offered []string) string {
	var room [maxChoices]choice
	choices, _ := parseChoices(room[:0], h, "accept-encoding")
	weigh := func(name string) (weight int) {
		for _, c := range choices {
			if strings.EqualFold(c.name, name) {
				return c.weight
			}
			if c.name == "*" {
				weight = c.weight
			}
		}
		return weight
	}
	best, bestWeight := "", max(weigh("identity")-1, 0)
	for _, name := range offered {
		if weight := weigh(name); weight > bestWeight {
			best, bestWeight = name, weight
		}
	}
	return best
}
