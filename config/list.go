package config

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// List is one string or several. In a variable they are separated by commas.
type List []string

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) error {
	*l = nil
	for item := range strings.SplitSeq(string(text), ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			*l = append(*l, item)
		}
	}
	return nil
}

// UnmarshalYAML implements yaml.Unmarshaler.
func (l *List) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		return l.UnmarshalText([]byte(node.Value))
	}
	*l = List{}
	if node.Decode((*[]string)(l)) != nil {
		return lineError(node, "expected a string or a list of strings")
	}
	return nil
}

func (l List) String() string { return strings.Join(l, ",") }

// words splits the items at spaces. It is for lists whose items can have none.
func (l List) words() List {
	return l.splitWhere(func(string, []string) bool { return true })
}

// paths splits an item at spaces if it names no file, and one of its parts does.
func (l List) paths() List {
	return l.splitWhere(func(item string, parts []string) bool { return !exists(item) && slices.ContainsFunc(parts, exists) })
}

// splitWhere splits at spaces each item that several takes to be more than one.
func (l List) splitWhere(several func(item string, parts []string) bool) List {
	split := l[:0:0] // A nil list stays nil, and an empty one empty.
	for _, item := range l {
		if parts := strings.Fields(item); len(parts) > 1 && several(item, parts) {
			split = append(split, parts...)
		} else {
			split = append(split, item)
		}
	}
	return split
}

func listOf(item string) List {
	if item == "" {
		return nil
	}
	return List{item}
}

// splitList splits at commas and white space.
func splitList(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || r == ' ' || r == '\n' })
}

func joinList[T fmt.Stringer](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = item.String()
	}
	return strings.Join(texts, ",")
}
