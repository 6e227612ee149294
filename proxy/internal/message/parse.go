package message

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// ReadBlock reads lines up to and including a blank one.
func ReadBlock(src *bufio.Reader, limit int) (string, error) {
	buffered, _ := src.Peek(src.Buffered())
	for start := 0; start <= limit; { // it has usually arrived whole
		end := start + bytes.IndexByte(buffered[start:], '\n') + 1
		if end == start {
			break
		}
		if isBlank(buffered[start:end]) {
			_, err := src.Discard(end)
			return string(buffered[:end]), err
		}
		start = end
	}
	var block []byte
	start := 0
	for len(block) <= limit {
		part, err := src.ReadSlice('\n')
		block = append(block, part...)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
			continue
		case errors.Is(err, io.EOF):
			return "", io.ErrUnexpectedEOF
		case err != nil:
			return "", err
		}
		if isBlank(block[start:]) {
			return string(block), nil
		}
		start = len(block)
	}
	return "", fmt.Errorf("header is larger than %d KiB", limit>>10)
}

func isBlank(line []byte) bool { return len(line) == 1 || len(line) == 2 && line[0] == '\r' }

// ParseHead reads an HTTP/1 status line and the fields that follow it. All
// fields are kept, and Length is left Unknown.
func ParseHead(head string) (Response, error) {
	line, block, _ := strings.Cut(head, "\n")
	line = strings.TrimSuffix(line, "\r")
	version, rest, _ := strings.Cut(line, " ")
	code, phrase, _ := strings.Cut(rest, " ")
	status, ok := ParseDigits(code)
	if version != "HTTP/1.1" && version != "HTTP/1.0" || !ok || len(code) != 3 || status < 100 ||
		!httpguts.ValidHeaderFieldValue(phrase) {
		return Response{}, fmt.Errorf("malformed status line %.40q", line)
	}
	header, err := ParseHeader(block)
	return Response{Status: int(status), Phrase: phrase, Header: header, Length: Unknown}, err
}

// ParseHeader reads header lines up to a blank line or the end of block. The
// fields are substrings of block.
func ParseHeader(block string) (Header, error) {
	h := make(Header, 0, strings.Count(block, "\n")+1)
	var unfolded []byte // the last field's value, once it has a second line
	for block != "" {
		end := textEnd(block)
		line, rest := block[:end], strings.TrimPrefix(block[end:], "\r")
		if rest != "" && rest[0] != '\n' {
			return nil, errors.New("control character in a header line")
		}
		block = rest[min(1, len(rest)):]
		if line == "" {
			break
		}
		if line[0] == ' ' || line[0] == '\t' { // obsolete folding, RFC 9112 section 5.2
			if len(h) == 0 {
				return nil, errors.New("header starts with white space")
			}
			last := &h[len(h)-1]
			if unfolded == nil {
				unfolded = []byte(last.Value)
			}
			line = Trim(line)
			if line != "" {
				unfolded = append(append(unfolded, ' '), line...)
				last.Value = Trim(Borrow(unfolded)) // appending changes no byte of it
			}
			continue
		}
		unfolded = nil
		name, value, ok := strings.Cut(line, ":")
		name = Trim(name)
		if !ok || !httpguts.ValidHeaderFieldName(name) {
			return nil, fmt.Errorf("malformed header line %.40q", name)
		}
		h = append(h, Field{name, Trim(value)})
	}
	return h, nil
}

// textEnd finds the first control character other than a tab, or the end of s.
func textEnd(s string) (i int) {
	const ones = 0x0101010101010101
	for ; i < len(s); i++ {
		for ; len(s)-i > 8; i += 8 { // skip words with no byte below a space, and no DEL
			word := binary.LittleEndian.Uint64([]byte(s[i : i+8]))
			del := word ^ 0x7f*ones
			if found := ((word-' '*ones)&^word | (del-ones)&^del) & (0x80 * ones); found != 0 {
				i += bits.TrailingZeros64(found) / 8
				break
			}
		}
		if c := s[i]; c < ' ' && c != '\t' || c == 0x7f {
			break
		}
	}
	return i
}
