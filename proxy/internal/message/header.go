package message

import (
	"iter"
	"slices"
	"strings"
)

// Field is one header line.
type Field struct{ Name, Value string }

// Is reports whether the field has the given name, in any case.
func (f Field) Is(name string) bool {
	return len(f.Name) == len(name) && (f.Name == name || strings.EqualFold(f.Name, name))
}

// IsAny reports whether the field has one of the given names.
func (f Field) IsAny(names ...string) bool {
	for _, name := range names {
		if f.Is(name) {
			return true
		}
	}
	return false
}

// Header is a list of fields in the order and spelling they were sent in.
type Header []Field

// Line returns the first line called name at or after index from, and the
// index at which to look for the next one.
func (h Header) Line(name string, from int) (value string, next int, ok bool) {
	for i := from; i < len(h); i++ {
		if h[i].Is(name) {
			return h[i].Value, i + 1, true
		}
	}
	return "", len(h), false
}

// Get returns the first line called name.
func (h Header) Get(name string) string {
	value, _, _ := h.Line(name, 0)
	return value
}

// Has reports whether a line is called name.
func (h Header) Has(name string) bool {
	_, _, ok := h.Line(name, 0)
	return ok
}

// Joined returns all lines called name as one list (RFC 9110 section 5.3).
func (h Header) Joined(name string) string {
	first, next, ok := h.Line(name, 0)
	if !ok || !h[next:].Has(name) {
		return first
	}
	var lines []string
	for _, f := range h {
		if f.Is(name) {
			lines = append(lines, f.Value)
		}
	}
	return strings.Join(lines, ", ")
}

// List yields the non-empty members of a list field, over all its lines.
func (h Header) List(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range h {
			if !f.Is(name) {
				continue
			}
			for rest, quotes := f.Value, true; rest != ""; {
				end := -1
				if quotes {
					end = memberEnd(rest)
				}
				if end < 0 { // a quote that never closes must not hide what follows
					quotes = false
					end = strings.IndexByte(rest, ',')
					if end < 0 {
						end = len(rest)
					}
				}
				if member := Trim(rest[:end]); member != "" && !yield(member) {
					return
				}
				rest = rest[min(end+1, len(rest)):]
			}
		}
	}
}

// memberEnd finds the first comma outside a quoted string, or the end of the
// list. It returns -1 if a quote is still open there.
func memberEnd(list string) int {
	quoted := false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return i
		}
	}
	if quoted {
		return -1
	}
	return len(list)
}

// Lists reports whether a list field has token as a member.
func (h Header) Lists(name, token string) bool {
	for member := range h.List(name) {
		if strings.EqualFold(member, token) {
			return true
		}
	}
	return false
}

// Without returns a copy that lacks the named fields.
func (h Header) Without(names ...string) Header {
	return slices.DeleteFunc(slices.Clone(h), func(f Field) bool { return f.IsAny(names...) })
}

// With returns a copy in which name has exactly the given value.
func (h Header) With(name, value string) Header {
	return append(h.Without(name), Field{name, value})
}

// WithWeakETag returns a header whose ETag, if it has one, is weak.
func (h Header) WithWeakETag() Header {
	if etag := h.Get("ETag"); etag != "" {
		return h.With("ETag", "W/"+strings.TrimPrefix(etag, "W/"))
	}
	return h
}

// IsEncoded reports whether a Content-Encoding has changed the content's bytes.
func IsEncoded(coding string) bool { return coding != "" && !strings.EqualFold(coding, "identity") }

// MediaType returns the Content-Type in lower case, without parameters.
func (h Header) MediaType() string {
	mediaType, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.ToLower(Trim(mediaType))
}

// AppendTo appends the fields in wire format, without the closing blank line.
func (h Header) AppendTo(dst []byte) []byte {
	for _, f := range h {
		dst = append(dst, f.Name...)
		dst = append(dst, ':', ' ')
		dst = append(dst, f.Value...)
		dst = append(dst, '\r', '\n')
	}
	return dst
}

// EndToEnd removes, in place, the fields that belong to one connection (RFC
// 9110 section 7.6.1) and those that frame the body. A field for which keep
// is true stays even if Connection names it; keep may be nil.
func (h Header) EndToEnd(keep func(Field) bool) Header {
	var room [4]string
	named := room[:0]
	for name := range h.List("Connection") {
		named = append(named, name)
	}
	return slices.DeleteFunc(h, func(f Field) bool {
		return hopByHop(f) || f.IsAny(named...) && (keep == nil || !keep(f))
	})
}

func hopByHop(f Field) bool {
	switch f.Name[0] | 0x20 {
	case 'c':
		return f.Is("Connection") || f.Is("Content-Length")
	case 'k':
		return f.Is("Keep-Alive")
	case 'p':
		return f.IsAny("Proxy-Connection", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization")
	case 't':
		return f.Is("TE") || f.Is("Transfer-Encoding")
	case 'u':
		return f.Is("Upgrade")
	}
	return false
}
