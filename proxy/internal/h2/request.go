package h2

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/larder-cache/larder/proxy/internal/message"
)

const (
	// fieldOverhead is what a field counts for beside its text (RFC 9113 section 6.5.2).
	fieldOverhead = 32
	// FieldsAllowance is added to Options.MaxHeader to cover that overhead.
	FieldsAllowance = 128 * fieldOverhead
	// keptText is the most scratch space that a connection keeps for the next request.
	keptText = 4 << 10
)

// block is a header block, which is decoded into a stream as its frames arrive.
type block struct {
	st            *Stream
	id            uint32
	ends          bool // the block ends the stream
	continuations int
	size          int

	scheme, host string
	pseudo       uint8 // a bit for each pseudo-header field that the block has had
	regular      bool  // the block has had a field that is not a pseudo-header
	cookies      int
	malformed    bool
}

// readBlock decodes a frame if it is part of a header block, and reports whether
// that is now complete. Every block is decoded, to keep HPACK's state.
func (c *Conn) readBlock(frame http2.Frame) (complete bool, err error) {
	var fragment []byte
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		c.block = block{st: c.newStream(), id: f.StreamID, ends: f.StreamEnded(), malformed: f.HasPriority() && f.Priority.StreamDep == f.StreamID}
		c.decoder.SetEmitEnabled(true)
		fragment, complete = f.HeaderBlockFragment(), f.HeadersEnded()
	case *http2.ContinuationFrame:
		c.block.continuations++
		if c.block.continuations > maxContinuations {
			return false, errExcess
		}
		fragment, complete = f.HeaderBlockFragment(), f.HeadersEnded()
	default:
		return false, nil
	}
	_, err = c.decoder.Write(fragment)
	if err == nil && complete {
		err = c.decoder.Close()
	}
	if err != nil {
		return false, http2.ConnectionError(http2.ErrCodeCompression)
	}
	return complete, nil
}

func (c *Conn) newStream() *Stream {
	st := c.spare
	c.spare = nil
	if st == nil {
		st = &Stream{conn: c}
		st.changed.L = &c.mu
	}
	return st
}

// keepSpare keeps a stream that no other goroutine has seen for the next request.
func (c *Conn) keepSpare(st *Stream) {
	if cap(st.text)+cap(st.fields)*fieldOverhead <= keptText {
		clear(st.fields)
		st.text, st.fields, st.exchange = st.text[:0], st.fields[:0], exchange{}
		c.spare = st
	}
}

// addField takes a field from the decoder.
func (c *Conn) addField(f hpack.HeaderField) {
	b := &c.block
	st := b.st
	b.size += len(f.Name) + len(f.Value) + fieldOverhead
	if b.size > c.opts.MaxHeader+FieldsAllowance {
		st.problem = TooLarge
		c.decoder.SetEmitEnabled(false)
		return
	}
	if !httpguts.ValidHeaderFieldValue(f.Value) {
		b.malformed = true
	}
	if f.IsPseudo() {
		b.addPseudo(f)
		return
	}
	b.regular = true
	value := message.Trim(f.Value)
	switch f.Name {
	case "host":
		b.host = value
		return
	case "cookie":
		b.cookies++
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		st.problem = ConnectionField
	case "te":
		if !strings.EqualFold(value, "trailers") {
			st.problem = ConnectionField
		}
	}
	name, valid := st.canonical(f.Name)
	b.malformed = b.malformed || !valid
	st.fields = append(st.fields, message.Field{Name: name, Value: value})
}

func (b *block) addPseudo(f hpack.HeaderField) {
	var bit uint8
	switch req := &b.st.req; f.Name {
	case ":method":
		bit, req.Method = 1, f.Value
	case ":scheme":
		bit, b.scheme = 2, f.Value
	case ":path":
		bit, req.Target = 4, f.Value
	case ":authority":
		bit, req.Host = 8, f.Value
	}
	b.malformed = b.malformed || bit == 0 || b.pseudo&bit != 0 || b.regular
	b.pseudo |= bit
}

// canonical returns a name as HTTP/1 usually spells it, which some applications rely
// on. A valid name is a token in lower case.
func (st *Stream) canonical(name string) (spelt string, valid bool) {
	start := len(st.text)
	st.text = append(st.text, name...)
	text, first := st.text[start:], true
	for i, c := range text {
		switch {
		case 'a' <= c && c <= 'z':
			if first {
				text[i] -= 'a' - 'A'
			}
		case 'A' <= c && c <= 'Z' || !httpguts.IsTokenRune(rune(c)):
			return "", false
		}
		first = c == '-'
	}
	return message.Borrow(text), name != ""
}

// joinCookies joins the request's Cookie fields into one (RFC 9113 section 8.2.3).
func (st *Stream) joinCookies() {
	start, kept := len(st.text), st.fields[:0]
	for _, f := range st.fields {
		if f.Name != "Cookie" {
			kept = append(kept, f)
			continue
		}
		if len(st.text) > start {
			st.text = append(st.text, "; "...)
		}
		st.text = append(st.text, f.Value...)
	}
	clear(st.fields[len(kept):])
	st.fields = append(kept, message.Field{Name: "Cookie", Value: message.Borrow(st.text[start:])})
}

// handleBlock acts on a complete header block. It returns the stream that this opens, if any.
func (c *Conn) handleBlock() (*Stream, error) {
	b := &c.block
	st := b.st
	b.st = nil
	switch {
	case b.id%2 == 0:
		return nil, errProtocol
	case b.id <= c.lastID:
		return nil, c.handleTrailer(st)
	}
	c.skipped = c.skipped || b.id > c.lastID+2
	c.lastID = b.id
	switch {
	case c.stage >= refusing:
		c.spend(1)
	case b.malformed || !b.finishRequest(st):
		c.refuse(b.id, http2.ErrCodeProtocol)
	case len(c.streams) >= MaxStreams || c.handlers >= maxHandlers:
		c.refuse(b.id, http2.ErrCodeRefusedStream)
	case c.credit < 0:
		return nil, errExcess
	default:
		c.handlers++
		st.id, st.outflow, st.gotEnd, st.malformed = b.id, c.streamOutflow, b.ends, st.problem == ConnectionField
		st.head, st.opened = st.req.Method == http.MethodHead, c.now
		if !b.ends {
			st.openBody()
		}
		if !b.ends || !st.head && st.req.Method != http.MethodGet {
			st.detached, c.streams[st.id] = true, st
		}
		return st, nil
	}
	return nil, nil //nolint:nilnil // the block opens no stream
}

// finishRequest completes the stream's request, and reports whether that is well formed.
func (b *block) finishRequest(st *Stream) bool {
	req := &st.req
	if b.cookies > 1 {
		st.joinCookies()
	}
	req.Header, req.Version = st.fields, "2"
	if req.Host == "" {
		req.Host = b.host
	}
	length, _, sized := req.Header.Line("Content-Length", 0)
	req.Sized = sized
	if !b.ends {
		req.Length = message.Unknown
		if sized {
			var valid bool
			req.Length, valid = message.ParseDigits(length)
			if !valid {
				return false
			}
		}
	}
	return st.problem == TooLarge || req.Method == http.MethodConnect || req.Method != "" && req.Target != "" && b.scheme != ""
}

// handleTrailer acts on a second header block for a stream. The block has been decoded into from.
func (c *Conn) handleTrailer(from *Stream) error {
	b := &c.block
	switch st := c.streams[b.id]; {
	case st == nil && c.ignores(b.id):
		c.spend(1)
	case st == nil && c.skipped && b.id < c.lastID: // the stream may never have been open
		return errProtocol
	case st == nil:
		return http2.ConnectionError(http2.ErrCodeStreamClosed)
	case st.gotEnd:
		c.refuse(b.id, http2.ErrCodeStreamClosed)
	case !b.ends || b.malformed || b.pseudo != 0 || from.problem != Fine:
		c.refuse(b.id, http2.ErrCodeProtocol)
	default:
		st.endRequest(from.fields)
	}
	return nil
}
