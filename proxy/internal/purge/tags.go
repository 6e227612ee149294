package purge

import (
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/dunglas/httpsfv"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Past these limits a response goes unstored: one that had lost a tag would
// escape a purge.
const (
	maxTags      = 4096
	maxTagLength = 1024
)

// Tags is a response's purge tags, each followed by a line feed.
type Tags string

// All yields the tags.
func (t Tags) All() iter.Seq[string] {
	return func(yield func(string) bool) {
		for line := range strings.Lines(string(t)) {
			if !yield(strings.TrimSuffix(line, "\n")) {
				return
			}
		}
	}
}

// Len is the number of tags.
func (t Tags) Len() int { return strings.Count(string(t), "\n") }

// WellFormed reports whether tags that were read from storage have the form that
// ParseTags gives.
func (t Tags) WellFormed() bool {
	return t == "" || t[0] != '\n' && t[len(t)-1] == '\n' && !strings.Contains(string(t), "\n\n")
}

func (t Tags) joined() string {
	return strings.ReplaceAll(strings.TrimSuffix(string(t), "\n"), "\n", ",")
}

func (t Tags) has(tag string) bool {
	for own := range t.All() {
		if own == tag {
			return true
		}
	}
	return false
}

// IsTagField reports whether a response field is a vendor's list of tags,
// which is meant for the cache alone.
func IsTagField(f message.Field) bool {
	return f.IsAny("Surrogate-Key", "Cache-Tag", "Cache-Tags", "X-Cache-Tags", "xkey", "X-Magento-Tags", "Purge-Cache-Tags",
		shopwareField, typo3Field)
}

const (
	shopwareField = "X-Shopware-Cache-Id" //nolint:gosec // no credential, but tags separated by semicolons
	typo3Field    = "TYPO3-Pid"           // it holds the number of a page
)

// pageTag returns the tag of a TYPO3 page, as TYPO3 itself spells it for xkey.
func pageTag(id string) string { return "pageId_" + id }

func separatesTags(r rune) bool { return r == ',' || r == ' ' || r == '\t' }

func appendTags(tags []string, f message.Field) []string {
	if f.Is(shopwareField) {
		f.Value = strings.ReplaceAll(f.Value, ";", ",")
	}
	for tag := range strings.FieldsFuncSeq(f.Value, separatesTags) {
		if f.Is(typo3Field) {
			tag = pageTag(tag)
		}
		tags = append(tags, tag)
	}
	return tags
}

// SelectTag returns the selectors for a tag as its application knows it, and none
// for an empty one. Only Cache-Groups keeps a tag with spaces whole. From any other
// field it is stored as its words, so a response that has them all is picked too.
func SelectTag(tag string) []Selector {
	if tag == "" {
		return nil
	}
	selectors := []Selector{{Tag: tag}}
	if !strings.ContainsAny(tag, " \t") {
		return selectors
	}
	const maxWords = 8 // Further words are ignored, which can only select more responses.
	var words []string
	for word := range strings.FieldsFuncSeq(tag, separatesTags) {
		if len(words) < maxWords && len(word) <= maxTagLength && !slices.Contains(words, word) {
			words = append(words, word)
		}
	}
	if len(words) == 0 {
		return selectors
	}
	return append(selectors, Selector{Tag: words[0], TagsPattern: allOf(words[1:])})
}

// allOf returns a pattern for the responses that have all of some distinct tags,
// in any order. A response has no tag twice, so it is enough to count them.
func allOf(tags []string) *regexp.Regexp {
	var quoted []string
	for _, tag := range tags {
		if utf8.ValidString(tag) { // A pattern can hold only valid UTF-8.
			quoted = append(quoted, regexp.QuoteMeta(tag))
		}
	}
	if len(quoted) == 0 {
		return nil
	}
	one := "(" + strings.Join(quoted, "|") + ")"
	if len(quoted) > 1 {
		one += fmt.Sprintf("((,.*)?,%s){%d}", one, len(quoted)-1)
	}
	return regexp.MustCompile("(^|,)" + one + "(,|$)")
}

// ParseTags collects the tags of a response. One that a 304 has refreshed keeps
// its earlier tags too: the body is the one that they were given to. It returns
// false if they cannot all be kept.
func ParseTags(h message.Header, earlier Tags) (Tags, bool) {
	tags, ok := parseGroups(h, "Cache-Groups")
	tags = slices.AppendSeq(tags, earlier.All())
	for _, f := range h {
		if IsTagField(f) {
			tags = appendTags(tags, f)
		}
	}
	if len(tags) == 0 {
		return "", ok
	}
	seen := make(map[string]bool, len(tags))
	tags = slices.DeleteFunc(tags, func(tag string) bool {
		repeated := seen[tag]
		seen[tag] = true
		ok = ok && len(tag) <= maxTagLength
		return repeated
	})
	return Tags(strings.Join(tags, "\n") + "\n"), ok && len(tags) <= maxTags
}

// parseGroups reads a list of RFC 9875 cache groups. It returns false if the field
// is malformed.
func parseGroups(h message.Header, name string) (groups []string, ok bool) {
	field := h.Joined(name)
	if field == "" {
		return nil, true
	}
	list, err := httpsfv.UnmarshalList([]string{field})
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		group, _ := item.Value.(string)
		if token, unquoted := item.Value.(httpsfv.Token); unquoted {
			group = string(token)
		}
		if group != "" {
			groups = append(groups, group)
		}
	}
	return groups, err == nil
}
