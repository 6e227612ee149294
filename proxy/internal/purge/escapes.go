package purge

import (
	"regexp"
	"strings"
)

var (
	percentEscape = regexp.MustCompile(`%[[:xdigit:]]{2}`)
	// patternToken finds the percent-escapes of a pattern, and what may hide one: a
	// quoted character and a character class.
	patternToken = regexp.MustCompile(`\\?%[[:xdigit:]]{2}|\\.|\[\^?\]?(?:\\.|\[:\^?\w+:\]|[^\]])*\]`)
)

// withUpperEscapes returns a pattern with the percent-escapes that it spells out
// in upper case.
func withUpperEscapes(re *regexp.Regexp) *regexp.Regexp {
	text := patternToken.ReplaceAllStringFunc(re.String(), func(token string) string {
		if strings.HasPrefix(strings.TrimPrefix(token, `\`), "%") {
			return strings.ToUpper(token)
		}
		return token
	})
	if text != re.String() {
		if upper, err := regexp.Compile(text); err == nil {
			return upper
		}
	}
	return re
}

// matchesTarget runs TargetPattern whatever the case of percent-escapes (RFC 3986
// section 2.1). The target in lower case is for patterns such as %[a-f0-9]{2}.
func (sel *Selector) matchesTarget(target string) bool {
	if sel.TargetPattern.MatchString(target) {
		return true
	}
	if !strings.Contains(target, "%") {
		return false
	}
	upper := percentEscape.ReplaceAllStringFunc(target, strings.ToUpper)
	if (upper != target || sel.upperPattern != sel.TargetPattern) && sel.upperPattern.MatchString(upper) {
		return true
	}
	lower := percentEscape.ReplaceAllStringFunc(target, strings.ToLower)
	return lower != target && sel.TargetPattern.MatchString(lower)
}
