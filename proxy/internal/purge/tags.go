package purge

import (
	"iter"
	"slices"
	"strings"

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
		for rest := string(t); rest != ""; {
			var tag string
			if tag, rest, _ = strings.Cut(rest, "\n"); !yield(tag) {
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
	return f.IsAny("Surrogate-Key", "Cache-Tag", "Cache-Tags", "X-Cache-Tags", "xkey", "X-Magento-Tags", "Purge-Cache-Tags")
}

// ParseTags collects the tags of a response. One that a 304 has refreshed keeps
// its earlier tags too: the body is the one that they were given to. It returns
// false if they cannot all be kept.
func ParseTags(h message.Header, earlier Tags) (Tags, bool) {
	tags, ok := parseGroups(h, "Cache-Groups")
	tags = slices.AppendSeq(tags, earlier.All())
	for _, f := range h {
		if IsTagField(f) {
			tags = append(tags, strings.FieldsFunc(f.Value, func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })...)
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
