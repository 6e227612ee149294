package message

import (
	"maps"
	"slices"

	"github.com/larder-cache/larder/internal/wildcard"
)

// Edit is a rule's changes to a header.
type Edit struct {
	set     Header   // the fields that it adds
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
		e.set = append(e.set, Field{name, set[name]})
	}
	for _, pattern := range append(names, remove...) {
		e.removed = append(e.removed, wildcard.FoldField(pattern))
	}
	return e
}

// removes reports whether the edit removes or replaces a field.
func (e *Edit) removes(f Field) bool {
	return slices.ContainsFunc(e.removed, func(pattern string) bool { return wildcard.MatchField(pattern, f.Name) })
}

// AppendKept appends the fields of h that the edit leaves. dst may be h[:0].
func (e *Edit) AppendKept(dst, h Header) Header {
	for _, f := range h {
		if !e.removes(f) {
			dst = append(dst, f)
		}
	}
	return dst
}

// AppendEdited appends h as the edit changes it. dst may be h[:0].
func (e *Edit) AppendEdited(dst, h Header) Header { return append(e.AppendKept(dst, h), e.set...) }
