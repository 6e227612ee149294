package purge

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"unicode"
)

// Go's regular expressions take time in proportion to the size of the pattern
// once compiled, so that is bounded too. Magento sends up to 8 KiB at a time.
const (
	maxPatternLength  = 16 << 10
	maxPatternProgram = 32 << 10
)

// patternSyntax is the characters that tags hardly have and patterns do.
const patternSyntax = `\^$()[]{}+*?`

// compilePattern returns nil for a pattern that matches everything.
func compilePattern(text string) (*regexp.Regexp, error) {
	if text == "" || text == ".*" {
		return nil, nil //nolint:nilnil // no condition
	}
	if _, err := parsePattern(text); err != nil {
		return nil, err
	}
	return regexp.Compile(text)
}

func parsePattern(text string) (*syntax.Regexp, error) {
	if len(text) > maxPatternLength {
		return nil, fmt.Errorf("the pattern is longer than %d KiB", maxPatternLength>>10)
	}
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if expandedSize(parsed) > maxPatternProgram {
		return nil, fmt.Errorf("the pattern expands to more than %d steps", maxPatternProgram)
	}
	return parsed, nil
}

func expandedSize(re *syntax.Regexp) int {
	size := 1
	if re.Op == syntax.OpLiteral {
		size = len(re.Rune)
	}
	for _, sub := range re.Sub {
		size += expandedSize(sub)
	}
	return size * max(1, re.Min, re.Max)
}

// selectByTagsPattern returns the selectors for a pattern on tags. As much of it
// as is a list of tags goes by the index. With openStart, a tag in the list need
// only be anchored at its end.
func selectByTagsPattern(text string, openStart bool) ([]Selector, error) {
	if text == ".*" {
		return Everything().Selectors, nil
	}
	parsed, err := parsePattern(text)
	if err != nil {
		return nil, err
	}
	tags, rest := listedTags(parsed, openStart)
	var selectors []Selector
	for _, tag := range tags {
		selectors = append(selectors, SelectTag(tag)...)
	}
	if rest == nil {
		return selectors, nil
	}
	spaced, printable := matchCommaForSpace(rest), wideClasses(rest) <= maxWideClasses
	if spaced && !printable {
		return nil, fmt.Errorf("the pattern has a space and more than %d classes such as [^,]", maxWideClasses)
	}
	if printable && (spaced || rest != parsed) {
		text = rest.String()
	}
	re, err := regexp.Compile(text)
	return append(selectors, Selector{TagsPattern: re}), err
}

// Printing a pattern takes milliseconds for each class that spans much of Unicode,
// because package syntax looks through it for case folding.
const maxWideClasses = 32

func wideClasses(re *syntax.Regexp) (n int) {
	if re.Op == syntax.OpCharClass && len(re.Rune) > 0 && re.Rune[len(re.Rune)-1] > unicode.MaxLatin1 {
		return 1
	}
	for _, sub := range re.Sub {
		n += wideClasses(sub)
	}
	return n
}

// matchCommaForSpace lets each space or \s in a pattern match a comma too, since
// tags are split at spaces and then joined by commas. It reports whether it found any.
func matchCommaForSpace(re *syntax.Regexp) (changed bool) {
	switch {
	case re.Op == syntax.OpLiteral && slices.Contains(re.Rune, ' '):
		letters := make([]*syntax.Regexp, len(re.Rune))
		for i, r := range re.Rune {
			letters[i] = &syntax.Regexp{Op: syntax.OpLiteral, Flags: re.Flags, Rune: []rune{r}}
			if r == ' ' {
				letters[i] = &syntax.Regexp{Op: syntax.OpCharClass, Rune: []rune{' ', ' ', ',', ','}}
			}
		}
		*re = syntax.Regexp{Op: syntax.OpConcat, Sub: letters}
		return true
	case re.Op == syntax.OpCharClass && len(re.Rune) > 0 && re.Rune[len(re.Rune)-1] == ' ':
		re.Rune = append(slices.Clip(re.Rune), ',', ',')
		return true
	}
	for _, sub := range re.Sub {
		changed = matchCommaForSpace(sub) || changed
	}
	return changed
}
