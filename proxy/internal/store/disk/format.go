package disk

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// The directory holds a journal, whose first line has the version of the whole format,
// and segments named by their number in hexadecimal. A segment is records, and once it is
// full a footer. Words are 32 bits and little-endian.
//
//	record   header, summary, metadata, and the body in blocks
//	header   the lengths of those three, and a checksum of the lengths, summary and metadata
//	block    up to 64 KiB, and their checksum
//	summary  generation, slice and until as uvarints; then key, vary, variant, tags and
//	         content type, each after its length
//	footer   for each record its size as a uvarint, and its summary; then the length of all
//	         that, and its checksum
//
// A checksum is a CRC-32C that starts from that of the journal's salt and the segment's
// number, mixed with the offset of what it covers. So bytes that are right elsewhere are wrong here.
const (
	headerSize  = 16
	trailerSize = 8
	// BlockSize is how much of a body is read and checked at a time.
	BlockSize = 64 << 10
)

var (
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
	littleEndian = binary.LittleEndian
)

// Summary is what a purge, a look-up and a listing need of a record.
type Summary struct {
	Key, Vary, Variant string // of a slice, those of its head
	Tags               purge.Tags
	ContentType        string
	Generation         uint64 // of a slice, or of a head that has slices
	Slice              int64  // one more than a slice's number; zero for a response
	Until              int64  // when a response is of no more use, in Unix seconds
}

// Subject is the record as a purge sees it.
func (s *Summary) Subject() purge.Subject { return purge.Stored(s.Key, s.Tags, s.ContentType) }

func appendText(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

func (s *Summary) appendTo(dst []byte) []byte {
	for _, n := range [...]uint64{s.Generation, uint64(s.Slice), uint64(s.Until)} {
		dst = binary.AppendUvarint(dst, n)
	}
	for _, text := range [...]string{s.Key, s.Vary, s.Variant, string(s.Tags), s.ContentType} {
		dst = appendText(dst, text)
	}
	return dst
}

// parser takes stored bytes apart, and lends their text. After a mistake it returns zeros.
type parser struct {
	rest []byte
	bad  bool
}

func (p *parser) number() uint64 {
	n, size := binary.Uvarint(p.rest)
	p.bad = p.bad || size <= 0
	if p.bad {
		return 0
	}
	p.rest = p.rest[size:]
	return n
}

func (p *parser) text() (s string) {
	n := p.number()
	p.bad = p.bad || n > uint64(len(p.rest))
	if p.bad {
		return ""
	}
	s, p.rest = message.Borrow(p.rest[:n]), p.rest[n:]
	return s
}

func (p *parser) summary() Summary {
	s := Summary{Generation: p.number(), Slice: int64(p.number()), Until: int64(p.number())}
	s.Key, s.Vary, s.Variant, s.Tags, s.ContentType = p.text(), p.text(), p.text(), purge.Tags(p.text()), p.text()
	return s
}

// listed yields the size and summary of each record in a footer.
func (p *parser) listed(yield func(size int64, s *Summary) bool) {
	var s Summary
	for len(p.rest) > 0 {
		size := int64(p.number())
		s = p.summary()
		if p.bad || !yield(size, &s) {
			return
		}
	}
}

// header is the lengths of a record's parts.
type header struct{ summary, metadata, body int64 }

func parseHeader(b []byte) header {
	return header{int64(littleEndian.Uint32(b)), int64(littleEndian.Uint32(b[4:])), int64(littleEndian.Uint32(b[8:]))}
}

// front is the size of all that comes before the body.
func (h header) front() int64 { return headerSize + h.summary + h.metadata }

func (h header) size() int64 { return h.front() + h.body + (h.body+BlockSize-1)/BlockSize*crc32.Size }

// checksum is that of bytes at an offset of the segment.
func (s *segment) checksum(offset int64, covered []byte) uint32 {
	return crc32.Update(s.seed^uint32(offset)*0x9e3779b1, castagnoli, covered)
}

func (s *segment) frontChecksum(offset int64, front []byte) uint32 {
	return crc32.Update(s.checksum(offset, front[:headerSize-crc32.Size]), castagnoli, front[headerSize:])
}

func (s *segment) frontIsIntact(offset int64, front []byte) bool {
	return s.frontChecksum(offset, front) == littleEndian.Uint32(front[headerSize-crc32.Size:])
}

func segmentSeed(salt, number uint64) uint32 {
	return crc32.Checksum(littleEndian.AppendUint64(littleEndian.AppendUint64(nil, salt), number), castagnoli)
}

// appendTrailer ends a footer that starts at an offset.
func (s *segment) appendTrailer(footer []byte, offset int64) []byte {
	return littleEndian.AppendUint32(littleEndian.AppendUint32(footer, uint32(len(footer))), s.checksum(offset, footer))
}

const segmentSuffix = ".segment"

func segmentName(number uint64) string { return fmt.Sprintf("%012x%s", number, segmentSuffix) }

func segmentNumber(name string) (number uint64, ok bool) {
	number, err := strconv.ParseUint(strings.TrimSuffix(name, segmentSuffix), 16, 48)
	return number, err == nil && name == segmentName(number)
}
