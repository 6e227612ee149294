package h2

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http2/hpack"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// encoder builds one header block at a time.
//
// Fields that responses tend to share go through HPACK's dynamic table. Those that differ
// from one response to the next would only push the others out, and are copied as they are.
type encoder struct {
	hpack *hpack.Encoder
	block bytes.Buffer
	// known has the fields that were lately given to hpack, which keeps their text and
	// so needs a copy. next is the index of the oldest entry.
	known []knownField
	next  int
}

type knownField struct {
	name  string // in the response's own spelling
	field hpack.HeaderField
}

const (
	maxKnown = 48
	// maxIndexed is the longest value that may enter the table.
	maxIndexed = tableSize / 2
	keptBlock  = 4 << 10
)

func (e *encoder) init() { e.hpack = hpack.NewEncoder(&e.block) }

// begin starts a response's header. Its first field goes through hpack, which may have
// a change of the table's size to announce.
func (e *encoder) begin(status int) {
	text := "200"
	if status != http.StatusOK {
		text = strconv.Itoa(status)
	}
	_ = e.hpack.WriteField(hpack.HeaderField{Name: ":status", Value: text})
}

// beginTrailer is begin for a trailer.
func (e *encoder) beginTrailer(first message.Field) { e.addUnindexed(first) }

func (e *encoder) addAll(h message.Header) {
	for _, f := range h {
		e.add(f)
	}
}

func (e *encoder) add(f message.Field) {
	if name := changingName(f); name != "" && len(f.Value) < 127 {
		b := append(e.block.AvailableBuffer(), name...)
		e.block.Write(append(append(b, byte(len(f.Value))), f.Value...))
		return
	}
	for i := range e.known {
		if k := &e.known[i]; k.field.Value == f.Value && k.name == f.Name {
			_ = e.hpack.WriteField(k.field)
			return
		}
	}
	if len(f.Name)+len(f.Value) > maxIndexed || f.Is("Set-Cookie") {
		e.addUnindexed(f)
		return
	}
	name := strings.Clone(f.Name)
	k := knownField{name, hpack.HeaderField{Name: strings.ToLower(name), Value: strings.Clone(f.Value)}}
	if len(e.known) < maxKnown {
		e.known = append(e.known, k)
	} else {
		e.known[e.next], e.next = k, (e.next+1)%maxKnown
	}
	_ = e.hpack.WriteField(k.field)
}

func (e *encoder) addUnindexed(f message.Field) {
	_ = e.hpack.WriteField(hpack.HeaderField{Name: strings.ToLower(f.Name), Value: f.Value, Sensitive: true})
}

// changingName returns, for a field whose value seldom repeats, the start of a literal
// without indexing (RFC 7541 section 6.2.2): its index in the static table less 15,
// or else its name.
func changingName(f message.Field) string {
	switch {
	case f.Is("Age"):
		return "\x0f\x06"
	case f.Is("Date"):
		return "\x0f\x12"
	case f.Is("ETag"):
		return "\x0f\x13"
	case f.Is("Content-Length"):
		return "\x0f\x0d"
	case f.Is("Last-Modified"):
		return "\x0f\x1d"
	case f.Is("Cache-Status"):
		return "\x00\x0ccache-status"
	case f.Is("Expires"):
		return "\x0f\x15"
	case f.Is("Content-Range"):
		return "\x0f\x0f"
	}
	return ""
}

// take ends the block. The result is valid until the next one begins.
func (e *encoder) take() []byte {
	block := e.block.Bytes()
	e.block.Reset()
	if cap(block) > keptBlock {
		e.block = bytes.Buffer{}
	}
	return block
}
