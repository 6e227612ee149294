package message

import (
	"encoding/binary"
	"strings"
	"unsafe"
)

// Head is a response's status line and fields in one string, which may be borrowed. HTTP/1.1
// sends the text as it is; other protocols and header rules get the fields by
// their recorded lengths, without parsing. The zero value has no text.
type Head struct {
	// packed is the length of the text in three bytes, the text, and then as
	// uvarints the length of the status line and of each field's name and value.
	packed string
}

const (
	textAt   = 3
	statusAt = len("HTTP/1.1 ")
	phraseAt = len("HTTP/1.1 200 ")
)

// NewHead packs the head that AppendHead writes for res.
func NewHead(res *Response) Head {
	var room [1024]byte
	return Head{string(pack(room[:0], res))}
}

// PackHead packs a head like NewHead, but into scratch space, which it returns for reuse.
// The head is valid until that space is used again.
func PackHead(scratch []byte, res *Response) (Head, []byte) {
	scratch = pack(scratch[:0], res)
	return Head{Borrow(scratch)}, scratch
}

func pack(empty []byte, res *Response) []byte {
	b := res.AppendHead(append(empty, make([]byte, textAt)...))
	text := Borrow(b[textAt:]) // appending changes no byte of it
	b[0], b[1], b[2] = byte(len(text)>>16), byte(len(text)>>8), byte(len(text))
	statusLine, lines, _ := strings.Cut(text, "\r\n")
	b = binary.AppendUvarint(b, uint64(len(statusLine)))
	for lines != "" {
		colon, end := strings.IndexByte(lines, ':'), strings.IndexByte(lines, '\n')+1
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(colon)), uint64(end-colon-len(": \r\n")))
		lines = lines[end:]
	}
	return b
}

// Packed is the head's memory, which must not be changed.
func (h Head) Packed() []byte { return unsafe.Slice(unsafe.StringData(h.packed), len(h.packed)) }

// CopyTo returns a copy of the head in memory of its Size.
func (h Head) CopyTo(memory []byte) Head {
	copy(memory, h.packed)
	return Head{Borrow(memory)}
}

// Text is the head as HTTP/1.1 sends it, without the closing blank line.
func (h Head) Text() string {
	if h.packed == "" {
		return ""
	}
	return h.packed[textAt:][:int(h.packed[0])<<16|int(h.packed[1])<<8|int(h.packed[2])]
}

// FirstByte is the first byte of the head's memory, or zero. Reading it brings that
// memory into the processor's cache ahead of its use.
func (h Head) FirstByte() byte {
	if h.packed == "" {
		return 0
	}
	return h.packed[0]
}

// Size is the number of bytes that the head occupies.
func (h Head) Size() int { return len(h.packed) }

// Status is the status code.
func (h Head) Status() int {
	status, _ := ParseDigits(h.Text()[statusAt : phraseAt-1])
	return int(status)
}

// Fields yields the fields in order, with Content-Length last if there is one.
func (h Head) Fields(yield func(Field) bool) {
	if h.packed == "" {
		return
	}
	text := h.Text()
	lengths := h.packed[textAt+len(text):]
	next := func(separator int) (part string) {
		n := 0
		for shift, more := 0, true; more; shift += 7 {
			n, more, lengths = n|int(lengths[0]&0x7f)<<shift, lengths[0] >= 0x80, lengths[1:]
		}
		part, text = text[:n], text[n+separator:]
		return part
	}
	next(len("\r\n"))
	for text != "" {
		if !yield(Field{Name: next(len(": ")), Value: next(len("\r\n"))}) {
			return
		}
	}
}

// Get returns the first field called name.
func (h Head) Get(name string) string {
	for f := range h.Fields {
		if f.Is(name) {
			return f.Value
		}
	}
	return ""
}

// Response unpacks the head. The result has no Body, has text of its own, and may be changed.
func (h Head) Response() *Response {
	mostFields := (len(h.packed) - len(h.Text())) / 2
	res := &Response{Header: make(Header, 0, mostFields)}
	Head{strings.Clone(h.packed)}.Unpack(res)
	return res
}

// Unpack unpacks the head into res and reuses its Header. The strings point into the head's memory.
func (h Head) Unpack(res *Response) {
	phrase, _, _ := strings.Cut(h.Text()[phraseAt:], "\r\n")
	*res = Response{Status: h.Status(), Phrase: phrase, Header: res.Header[:0], Length: Unknown}
	for f := range h.Fields {
		if f.Is("Content-Length") {
			res.Length, _ = ParseDigits(f.Value)
		} else {
			res.Header = append(res.Header, f)
		}
	}
}
