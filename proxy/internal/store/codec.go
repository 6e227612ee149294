package store

import (
	"encoding/binary"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The stored form of an object, inside snapshots, the disk's records and the shared tier's values,
// which give it a version and a checksum. It is a run of signed varints,
//
//	kind, born, lifetime, while-revalidate, if-error, source, audience, validated
//
// with times in nanoseconds, and then strings, each after its length:
//
//	reason, head, vary, variant, alias, tags, trailer, body
//
// A good response has no reason. In its place is "age=" and Freshness.Arrival, unless that is
// zero. A reader takes any reason that it does not know for none.
//
// A head whose body lies in slices has the kind slicedHead, and as its body the varints
// generation and size of a slice. The shared tier never has one.
//
// Compressed forms are left out, and made again on demand. ESI markup is parsed again.

const slicedHead = 16

var errMalformed = errors.New("malformed response")

// AppendText appends a string after its length.
func AppendText(dst []byte, s string) []byte {
	return append(binary.AppendVarint(dst, int64(len(s))), s...)
}

// AppendObject appends the stored form of a pinned object, which leaves out its key.
func AppendObject(dst []byte, o *Object) []byte {
	dst = appendMetadata(dst, o)
	if o.Slices != nil {
		return AppendText(dst, string(o.Slices.encode()))
	}
	return appendBody(dst, &o.Body)
}

func (sl *Slices) encode() []byte {
	return binary.AppendVarint(binary.AppendVarint(nil, int64(sl.Generation)), sl.Size)
}

func appendBody(dst []byte, content *body.Body) []byte {
	dst = binary.AppendVarint(dst, content.Len())
	for chunk := range content.Chunks {
		dst = append(dst, chunk...)
	}
	return dst
}

// appendMetadata appends all that comes before the body.
func appendMetadata(dst []byte, o *Object) []byte {
	kind := int64(o.Kind)
	if o.Slices != nil {
		kind = slicedHead
	}
	var validated int64
	if o.Validated {
		validated = 1
	}
	for _, n := range [...]int64{
		kind, o.Born, int64(o.Lifetime), int64(o.WhileRevalidate), int64(o.IfError), int64(o.Source), int64(o.Audience), validated,
	} {
		dst = binary.AppendVarint(dst, n)
	}
	for _, s := range [...]string{o.reasonText(), o.Head.Text(), o.Vary, o.Variant, o.Alias, string(o.Tags), string(o.Trailer.AppendTo(nil))} {
		dst = AppendText(dst, s)
	}
	return dst
}

const arrivalPrefix = "age="

func (o *Object) reasonText() string {
	if o.Kind == Good && o.Arrival != 0 {
		return arrivalPrefix + strconv.Itoa(int(o.Arrival))
	}
	return o.Reason.String()
}

func (o *Object) readReason(text string) {
	if seconds, isArrival := strings.CutPrefix(text, arrivalPrefix); isArrival {
		arrival, _ := strconv.ParseInt(seconds, 10, 16)
		o.Arrival = int16(arrival)
		return
	}
	o.Reason = vocab.ParseReason(text)
}

// Decoder takes a stored form apart. After a mistake it returns zero values.
type Decoder struct {
	Rest []byte
	bad  bool
}

func (d *Decoder) number(limit int64) int64 {
	n, size := binary.Varint(d.Rest)
	d.bad = d.bad || size <= 0 || n < 0 || n > limit
	if d.bad {
		return 0
	}
	d.Rest = d.Rest[size:]
	return n
}

func (d *Decoder) bytes() (b []byte) {
	n := d.number(int64(len(d.Rest)))
	d.bad = d.bad || n > int64(len(d.Rest))
	if d.bad {
		return nil
	}
	b, d.Rest = d.Rest[:n], d.Rest[n:]
	return b
}

// Text reads what AppendText wrote.
func (d *Decoder) Text() string { return string(d.bytes()) }

// Object reads what AppendObject wrote, which must be all that is left. The result
// shares no memory with the input, and is safe to send. The caller must release it.
func (d *Decoder) Object(key string, memory *body.Memory) (*Object, error) {
	o, head := d.metadata(key)
	content := d.bytes()
	if o.Slices != nil {
		d.bad = d.bad || !o.Slices.decode(content)
		content = nil
	}
	if d.bad || len(d.Rest) > 0 || o.Kind.Served() && !o.readHead(head, int64(len(content))) {
		return nil, errMalformed
	}
	o.Body = memory.Copy(content)
	o.ParseMarkup()
	return o.Compact(), nil
}

func (sl *Slices) decode(text []byte) (ok bool) {
	d := Decoder{Rest: text}
	sl.Generation, sl.Size = uint64(d.number(1<<63-1)), d.number(chunksPerSlice*body.ChunkSize)
	return !d.bad && len(d.Rest) == 0 && sl.Size > 0
}

// metadata reads what appendMetadata wrote. The text of the head is the input's.
func (d *Decoder) metadata(key string) (o *Object, head string) {
	const longest = 1 << 61 // above any lifetime, and small enough to add up
	o = &Object{Key: key, Extra: NewExtra()}
	o.Kind = Kind(d.number(slicedHead))
	if o.Kind == slicedHead {
		o.Kind, o.Slices = Good, &Slices{}
	}
	o.Born = d.number(1<<63 - 1)
	for _, duration := range [...]*time.Duration{&o.Lifetime, &o.WhileRevalidate, &o.IfError} {
		*duration = time.Duration(d.number(longest))
	}
	o.Source, o.Audience = rfc9111.Source(d.number(255)), rfc9111.Audience(d.number(int64(rfc9111.Authorized)))
	o.Validated = d.number(1) == 1
	o.readReason(d.Text())
	head = message.Borrow(d.bytes())
	o.Vary, o.Variant, o.Alias, o.Tags = d.Text(), d.Text(), d.Text(), purge.Tags(d.Text())
	trailer, err := message.ParseHeader(d.Text())
	if len(trailer) > 0 {
		o.Trailer = trailer
	}
	d.bad = d.bad || err != nil || o.Kind > Memo || !o.Tags.WellFormed()
	return o, head
}

// readHead sets the head from its text, and reports whether that is what SetHead
// would write for a body of this length.
func (o *Object) readHead(text string, length int64) bool {
	res, err := message.ParseHead(text)
	if err != nil || res.Status < 200 || message.Bodiless(res.Status) && length > 0 {
		return false
	}
	if o.Slices != nil {
		length, _ = message.ParseDigits(res.Header.Get("Content-Length"))
		o.Slices.Length = length
	}
	res.Header, res.Length = res.Header.EndToEnd(nil), length
	o.SetHead(&res)
	o.Compressible = o.Slices == nil && Compressible(&res)
	return o.Head.Text() == text
}
