package purge

import (
	"maps"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode/utf8"
)

// A pattern is a list of tags if it has few spellings, and each is a tag between
// two boundaries. Spelling it out undoes the parser's factoring, which turns
// p1|p2 into p[12].

// These stand in a spelling for what is not text. UTF-8 has no such bytes.
const (
	startMark = "\xfd" // ^
	endMark   = "\xfe" // $
	restMark  = "\xff" // .+
)

const (
	maxSpellingWork = 4 << 20 // in bytes written, for one pattern
	maxListedTags   = 5000    // more tags could outnumber the selectors that a purge may have
)

// listedTags splits a pattern into the tags that it lists and the rest of it,
// which is nil if it is all list.
func listedTags(re *syntax.Regexp, openStart bool) (tags []string, rest *syntax.Regexp) {
	branches := []*syntax.Regexp{re}
	if re.Op == syntax.OpAlternate {
		branches = re.Sub
	}
	s := speller{budget: maxSpellingWork}
	var others []*syntax.Regexp
	for _, branch := range branches {
		listed, ok := wholeTags(s.spell(branch), openStart)
		if ok && len(tags)+len(listed) <= maxListedTags {
			tags = append(tags, listed...)
		} else {
			others = append(others, branch)
		}
	}
	switch len(others) {
	case 0:
		return tags, nil
	case len(branches):
		return nil, re
	}
	return tags, &syntax.Regexp{Op: syntax.OpAlternate, Sub: others}
}

// boundary is what a spelling has on one side of its tag.
type boundary uint8

const (
	unbounded boundary = iota
	atEdge             // the start or the end of the whole list of tags
	atSeparator
)

// wholeTags returns the tags in a pattern's spellings, if it looks for each of
// them whole and at any place among a response's tags.
func wholeTags(spellings []string, openStart bool) (tags []string, ok bool) {
	anywhere := map[string]bool{}
	for _, spelling := range spellings {
		tag, after := cutBoundary(spelling, strings.CutSuffix, ","+restMark+endMark, endMark)
		tag, before := cutBoundary(tag, strings.CutPrefix, "", startMark)
		if after == unbounded || before == unbounded && !openStart || !utf8.ValidString(tag) || strings.Contains(tag, ",") {
			return nil, false
		}
		anywhere[tag] = anywhere[tag] || before != atEdge && after == atSeparator
	}
	for _, found := range anywhere {
		if !found {
			return nil, false
		}
	}
	return slices.Sorted(maps.Keys(anywhere)), len(anywhere) > 0
}

// cutBoundary removes the boundary from the side of a spelling that cut works on.
// The others are that side's spelling of "and any other tags", if it has one.
func cutBoundary(spelling string, cut func(s, affix string) (string, bool), others, edge string) (string, boundary) {
	for _, separator := range []string{others, ",", " ", "\t", "\n", "\f", "\r"} {
		if tag, found := cut(spelling, separator); found && separator != "" {
			return tag, atSeparator
		}
	}
	if tag, found := cut(spelling, edge); found {
		return tag, atEdge
	}
	return spelling, unbounded
}

// speller writes out the strings that a pattern matches, within a budget.
type speller struct{ budget int }

// spell returns nil for a pattern that has too many spellings.
func (s *speller) spell(re *syntax.Regexp) []string {
	switch op := re.Op; {
	case op == syntax.OpEmptyMatch:
		return []string{""}
	case op == syntax.OpBeginText:
		return []string{startMark}
	case op == syntax.OpEndText:
		return []string{endMark}
	case op == syntax.OpPlus && re.Sub[0].Op == syntax.OpAnyCharNotNL:
		return []string{restMark}
	case op == syntax.OpLiteral && re.Flags&syntax.FoldCase == 0 && !slices.Contains(re.Rune, utf8.RuneError):
		return []string{string(re.Rune)}
	case op == syntax.OpCharClass:
		return s.spellClass(re.Rune)
	case op == syntax.OpCapture:
		return s.spell(re.Sub[0])
	case op == syntax.OpQuest:
		return s.spellAny(re.Sub[0], &syntax.Regexp{Op: syntax.OpEmptyMatch})
	case op == syntax.OpAlternate:
		return s.spellAny(re.Sub...)
	case op == syntax.OpConcat:
		return s.spellSequence(re.Sub)
	}
	return nil
}

// afford takes a spelling of n bytes from the budget, and reports whether it fits.
func (s *speller) afford(n int) bool {
	const stringHeader = 16
	s.budget -= n + stringHeader
	return s.budget >= 0
}

func (s *speller) spellClass(ranges []rune) (spellings []string) {
	const maxClass = 256 // a larger one is a negation, not what the parser made of a list
	for bounds := range slices.Chunk(ranges, 2) {
		for r := bounds[0]; r <= bounds[1]; r++ {
			if len(spellings) == maxClass || r == utf8.RuneError || !s.afford(1) {
				return nil
			}
			spellings = append(spellings, string(r))
		}
	}
	return spellings
}

func (s *speller) spellAny(branches ...*syntax.Regexp) (spellings []string) {
	for _, branch := range branches {
		more := s.spell(branch)
		if more == nil || !s.afford(len(more)) {
			return nil
		}
		spellings = append(spellings, more...)
	}
	return spellings
}

func (s *speller) spellSequence(parts []*syntax.Regexp) []string {
	spellings := []string{""}
	for _, part := range parts {
		var longer []string
		for _, tail := range s.spell(part) {
			for _, head := range spellings {
				if !s.afford(len(head) + len(tail)) {
					return nil
				}
				longer = append(longer, head+tail)
			}
		}
		spellings = longer
	}
	return spellings
}
