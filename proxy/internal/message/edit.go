package message

import (
	"maps"
	"slices"

	"github.com/larder-cache/larder/internal/wildcard"
)

// Edit is a rule's changes to a header.
type Edit struct {
	Set     Header   // the fields that it adds
	removed []string // patterns for the names that it removes or replaces
}

// NewEdit returns the edit that removes some fields and sets others, or nil if there
// are neither.
func NewEdit(set map[string]string, remove []string) *Edit {
	if len(set)+len(remove) == 0 {
		return nil
	}
	e, names := &Edit{}, slices.Sorted(maps.Keys(set))
	for _, name := range names {
		e.Set = append(e.Set, Field{name, set[name]})
	}
	for _, pattern := range append(names, remove...) {
		e.removed = append(e.removed, wildcard.FoldField(pattern))
	}
	return e
}

// Removes reports whether the edit removes or replaces a field.
func (e *Edit) Removes(f Field) bool {
	return slices.ContainsFunc(e.removed, func(pattern string) bool { return wildcard.MatchField(pattern, f.Name) })
}

// AppendKept appends the fields of h that the edit leaves. dst may be h[:0].
func (e *Edit) AppendKept(dst, h Header) Header {
	for _, f := range h {
		if !e.Removes(f) {
			dst = append(dst, f)
		}
	}
	return dst
}
