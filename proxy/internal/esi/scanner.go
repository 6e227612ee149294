package esi

import (
	"bytes"
	"errors"
	"io"
)

// Scanner reads a document as it arrives. Whatever is not markup that it knows is
// text, as is a tag that is malformed or does not fit its buffer. What it finds does not
// depend on how the reads are split.
type Scanner struct {
	src    io.Reader
	err    error // the error of the last read
	buf    []byte
	window []byte // the part of buf that is yet to be scanned
	offset int64  // the window's offset in the document

	removing  bool // inside <esi:remove>
	commented bool // inside <!--esi
}

// Token is a run of text, or else an include.
type Token struct {
	Text    []byte // valid until the next call
	Offset  int64  // the offset of Text in the document
	Include *Include
}

// NewScanner returns a Scanner that works in buf.
func NewScanner(src io.Reader, buf []byte) *Scanner { return &Scanner{src: src, buf: buf} }

const (
	elementStart = "<esi:"
	elementEnd   = "</esi:"
	commentStart = "<!--esi"
	commentEnd   = "-->"
	removeEnd    = "</esi:remove"
)

// ErrUnclosed means that all the rest of a document would have been removed.
var ErrUnclosed = errors.New("an <esi:remove> is never closed")

// Next returns the next token. The error is io.EOF after the last, ErrUnclosed, or the source's.
func (s *Scanner) Next() (Token, error) {
	for {
		if s.removing && len(s.window) == 0 && errors.Is(s.err, io.EOF) {
			s.err = ErrUnclosed
		}
		if s.err != nil && (len(s.window) == 0 || !errors.Is(s.err, io.EOF)) {
			return Token{}, s.err
		}
		if s.removing {
			s.skipRemoved()
			continue
		}
		if n := s.textLength(); n > 0 {
			return s.text(n), nil
		}
		length, include := s.markup()
		switch {
		case length == incomplete && s.err == nil && len(s.window) < len(s.buf):
			s.fill()
		case length <= 0:
			return s.text(1), nil
		default:
			s.skip(length)
			if include != nil {
				return Token{Include: include}, nil
			}
		}
	}
}

func (s *Scanner) text(n int) Token {
	t := Token{Text: s.window[:n], Offset: s.offset}
	s.skip(n)
	return t
}

func (s *Scanner) skip(n int) { s.window, s.offset = s.window[n:], s.offset+int64(n) }

func (s *Scanner) fill() {
	kept := copy(s.buf, s.window)
	var n int
	n, s.err = s.src.Read(s.buf[kept:])
	s.window = s.buf[:kept+n]
}

// skipRemoved goes to the tag that closes <esi:remove>, or as far toward it as has arrived.
func (s *Scanner) skipRemoved() {
	switch end := bytes.Index(s.window, []byte(removeEnd)); {
	case end >= 0:
		s.removing = false
		s.skip(end)
	case s.err != nil:
		s.skip(len(s.window))
	default:
		s.skip(max(0, len(s.window)-len(removeEnd)))
		s.fill()
	}
}

// textLength is how much of the window comes before anything that may be markup.
func (s *Scanner) textLength() int {
	starts := "<"
	if s.commented {
		starts = "<-"
	}
	for i := 0; ; i++ {
		next := bytes.IndexAny(s.window[i:], starts)
		if next < 0 {
			return len(s.window)
		}
		i += next
		if rest := s.window[i:]; mayStart(rest, elementStart) || mayStart(rest, elementEnd) || mayStart(rest, commentStart) || mayStart(rest, commentEnd) {
			return i
		}
	}
}

// mayStart reports whether b starts with prefix, or could if more arrived.
func mayStart(b []byte, prefix string) bool {
	n := min(len(b), len(prefix))
	return string(b[:n]) == prefix[:n]
}

// markup returns one of these in place of a length when it cannot read any markup.
const (
	incomplete = -1 // more of the document must arrive first
	notMarkup  = 0
)

// markup reads what starts the window, and takes note of any section that it opens or closes.
func (s *Scanner) markup() (length int, include *Include) {
	switch w := s.window; {
	case bytes.HasPrefix(w, []byte(commentEnd)):
		s.commented = false
		return len(commentEnd), nil
	case bytes.HasPrefix(w, []byte(elementStart)) || bytes.HasPrefix(w, []byte(elementEnd)):
	case len(w) <= len(commentStart):
		return incomplete, nil
	case isSpace(w[len(commentStart)]) || w[len(commentStart)] == '<':
		s.commented = true
		return len(commentStart), nil
	default:
		return notMarkup, nil
	}

	length = tagLength(s.window)
	if length <= 0 {
		return length, nil
	}
	switch t := parseTag(string(s.window[:length])); {
	case t.name != "include" && t.name != "remove" && t.name != "comment":
		return notMarkup, nil
	case t.closing:
	case t.name == "include":
		include = t.include()
	case t.name == "remove":
		s.removing = !t.empty
	}
	return length, include
}
