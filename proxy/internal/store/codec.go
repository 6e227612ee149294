package store

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The stored form of a response, inside snapshots and the shared tier's values,
// which give it a version and a checksum. It is a run of signed varints,
//
//	kind, born, lifetime, while-revalidate, if-error, source, audience, validated
//
// with times in nanoseconds, and then strings, each after its length:
//
//	reason, head, vary, variant, alias, tags, trailer, body
//
// Compressed forms are left out, and made again on demand.

var errMalformed = errors.New("malformed response")

// AppendText appends a string after its length.
func AppendText(dst []byte, s string) []byte {
	return append(binary.AppendVarint(dst, int64(len(s))), s...)
}

// AppendResponse appends the stored form of r.
func AppendResponse(dst []byte, r *Response) []byte {
	var validated int64
	if r.Validated {
		validated = 1
	}
	for _, n := range [...]int64{
		int64(r.Kind), r.Born, int64(r.Lifetime), int64(r.WhileRevalidate), int64(r.IfError), int64(r.Source), int64(r.Audience), validated,
	} {
		dst = binary.AppendVarint(dst, n)
	}
	for _, s := range [...]string{
		r.Reason.String(), r.Head, r.Vary, r.Variant, r.Alias, string(r.Tags), string(r.Trailer.AppendTo(nil)), message.Borrow(r.Body),
	} {
		dst = AppendText(dst, s)
	}
	return dst
}

// Reader takes a stored form apart. After a mistake it returns zero values.
type Reader struct {
	Rest []byte
	bad  bool
}

func (d *Reader) number(limit int64) int64 {
	n, size := binary.Varint(d.Rest)
	if d.bad = d.bad || size <= 0 || n < 0 || n > limit; d.bad {
		return 0
	}
	d.Rest = d.Rest[size:]
	return n
}

func (d *Reader) bytes() (b []byte) {
	n := d.number(int64(len(d.Rest)))
	if d.bad = d.bad || n > int64(len(d.Rest)); d.bad {
		return nil
	}
	b, d.Rest = d.Rest[:n], d.Rest[n:]
	return b
}

// Text reads what AppendText wrote.
func (d *Reader) Text() string { return string(d.bytes()) }

// Response reads what AppendResponse wrote, which must be all that is left. The
// result shares no memory with the input, and is safe to send.
func (d *Reader) Response() (*Response, error) {
	const longest = 1 << 61 // above any lifetime, and small enough to add up
	r := &Response{Extra: &Extra{}}
	r.Kind, r.Born = Kind(d.number(int64(Memo))), d.number(1<<63-1)
	for _, duration := range [...]*time.Duration{&r.Lifetime, &r.WhileRevalidate, &r.IfError} {
		*duration = time.Duration(d.number(longest))
	}
	r.Source, r.Audience = rfc9111.Source(d.number(255)), rfc9111.Audience(d.number(int64(rfc9111.Authorized)))
	r.Validated, r.Reason = d.number(1) == 1, vocab.ParseReason(d.Text())
	r.Head, r.Vary, r.Variant, r.Alias, r.Tags = d.Text(), d.Text(), d.Text(), d.Text(), Tags(d.Text())
	trailer, err := message.ParseHeader(d.Text())
	if r.Body = slices.Clone(d.bytes()); len(trailer) > 0 {
		r.Trailer = trailer
	}
	wellTagged := r.Tags == "" || r.Tags[0] != '\n' && strings.HasSuffix(string(r.Tags), "\n") && !strings.Contains(string(r.Tags), "\n\n")
	if d.bad || err != nil || len(d.Rest) > 0 || !wellTagged || r.Kind.Served() && !r.checkHead() {
		return nil, errMalformed
	}
	return r, nil
}

// checkHead reports whether the head is what SetHead would write for this body.
func (r *Response) checkHead() bool {
	res, err := message.ParseHead(r.Head)
	if err != nil || res.Status < 200 || message.Bodiless(res.Status) && len(r.Body) > 0 {
		return false
	}
	res.Header, res.Length, r.Status = res.Header.EndToEnd(nil), int64(len(r.Body)), uint16(res.Status)
	return string(res.AppendHead(nil)) == r.Head
}
