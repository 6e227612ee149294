package esi

import (
	"errors"
	"io"
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Template is a stored document's markup, parsed. Its text stays in the document.
type Template struct {
	Parts []Part
	Err   error // nil, or why the document cannot be assembled
}

// Part is a run of the document's text, or else an include.
type Part struct {
	Text    rfc9111.Span
	Include *Include
}

// Parse reads a document of the given length from memory. It returns nil if the
// document has no markup.
func Parse(document io.Reader, length int64) *Template {
	buf := message.GetBuffer()
	defer buf.Release()
	var parts []Part
	var kept int64
	for s := NewScanner(document, buf[:]); ; {
		token, err := s.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return &Template{Err: err}
		}
		span := rfc9111.Span{Start: token.Offset, Length: int64(len(token.Text))}
		kept += span.Length
		if last := len(parts) - 1; last >= 0 && token.Include == nil && parts[last].Include == nil && parts[last].Text.End() == span.Start {
			parts[last].Text.Length += span.Length
		} else {
			parts = append(parts, Part{span, token.Include})
		}
	}
	if kept == length {
		return nil
	}
	return &Template{Parts: parts}
}

// Size is the memory that the template takes. A nil one takes none.
func (t *Template) Size() int64 {
	if t == nil {
		return 0
	}
	size := int(unsafe.Sizeof(*t)) + cap(t.Parts)*int(unsafe.Sizeof(Part{}))
	for _, p := range t.Parts {
		if p.Include != nil {
			size += int(unsafe.Sizeof(*p.Include)) + 2*(len(p.Include.Src)+len(p.Include.Alt)) // The factor allows for the rest of the tag.
		}
	}
	return int64(size)
}
