package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// The journal says which records are out of date. It is the line "larder disk 1", a length
// in a word and that word's CRC-32C, and then entries, each as its length in a word, its
// bytes and their CRC-32C. An entry is a kind and uvarints or text:
//
//	label   salt, label. The last such entry counts
//	floor   the number below which all segments are void
//	marks   a segment, a time, and the places of records in it, each as a difference from
//	        the one before. They are removed, or if the time is not zero, stale since then
//	purge   its serial number, time, and the segment and place of the first record that it
//	        does not concern; 1 if it is soft; and for each selector its host, target, prefix
//	        and tag, and its patterns for host, target, tags and type, each as a text that is
//	        empty if there is none, and otherwise starts with ~
//	swept   the serial number up to which purges have been turned into marks
//	token   the fleet's, for the purges that the entries so far cover
//
// The length is how much of it was synced earlier. Damage within that voids all segments,
// since a purge may have been lost. Beyond it, the entries count as far as they are whole.
const (
	journalFile    = "journal"
	newJournalFile = "journal.new"
	journalMagic   = "larder disk "
	journalLine    = journalMagic + "1\n"
)

// The kinds of entry. They are stored: only append.
const (
	labelEntry = iota + 1
	floorEntry
	marksEntry
	purgeEntry
	sweptEntry
	tokenEntry
)

func appendEntry(dst []byte, kind byte, text string, numbers ...uint64) []byte {
	start := len(dst) + 4
	dst = append(dst, 0, 0, 0, 0, kind)
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	dst = append(dst, text...)
	littleEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return littleEndian.AppendUint32(dst, crc32.Checksum(dst[start:], castagnoli))
}

func encodeFloor(number uint64) []byte { return appendEntry(nil, floorEntry, "", number) }

// appendMarks appends the entry for records of one segment, in ascending order.
func appendMarks(dst []byte, s *segment, staleAt uint32, ids ...id) []byte {
	numbers, previous := append(make([]uint64, 0, 2+len(ids)), s.number, uint64(staleAt)), s.first
	for _, i := range ids {
		numbers, previous = append(numbers, uint64(i-previous)), i
	}
	return appendEntry(dst, marksEntry, "", numbers...)
}

func (p *pendingPurge) appendTo(dst []byte) []byte {
	return appendEntry(dst, purgeEntry, p.stored, p.serial, uint64(p.at), p.before.segment, uint64(p.before.place))
}

func patternsOf(sel *purge.Selector) [4]**regexp.Regexp {
	return [...]**regexp.Regexp{&sel.HostPattern, &sel.TargetPattern, &sel.TagsPattern, &sel.TypePattern}
}

// encodePurge keeps every byte. JSON would change those that are not UTF-8.
func encodePurge(p *purge.Purge) string {
	b := []byte{0}
	if p.Soft {
		b[0] = 1
	}
	for _, sel := range p.Selectors {
		b = appendText(appendText(appendText(appendText(b, sel.Host), sel.Target), sel.Prefix), sel.Tag)
		for _, pattern := range patternsOf(&sel) {
			if *pattern == nil {
				b = appendText(b, "")
			} else {
				b = appendText(b, "~"+(*pattern).String())
			}
		}
	}
	return string(b)
}

func decodePurge(stored string) (asked purge.Purge, ok bool) {
	p := parser{rest: []byte(stored)}
	asked.Soft = p.number() == 1
	for len(p.rest) > 0 && !p.bad {
		sel := purge.Selector{Host: p.text(), Target: p.text(), Prefix: p.text(), Tag: p.text()}
		for _, pattern := range patternsOf(&sel) {
			if text, present := strings.CutPrefix(p.text(), "~"); present {
				compiled, err := regexp.Compile(text)
				*pattern, p.bad = compiled, p.bad || err != nil
			}
		}
		asked.Selectors = append(asked.Selectors, sel)
	}
	return asked.Prepared(), !p.bad
}

// journalStart is the size of the line and the length.
const journalStart = len(journalLine) + 8

func appendLength(dst []byte, length int64) []byte {
	dst = littleEndian.AppendUint32(dst, uint32(length))
	return littleEndian.AppendUint32(dst, crc32.Checksum(dst[len(dst)-4:], castagnoli))
}

// history is what a journal says.
type history struct {
	size         int64 // of the journal, up to the end of its last whole entry
	salt, floor  uint64
	label, token string
	marks        map[uint64][]marks // by segment
	purges       []*pendingPurge
	nextNumber   uint64 // above the number of any segment that the journal names

	rename func(key string) string // what Options.Adopt has returned for the label; it may be nil
}

type marks struct {
	staleAt uint32
	places  parser
}

func parseJournal(whole []byte) (*history, error) {
	b, known := bytes.CutPrefix(whole, []byte(journalLine))
	if line, _, _ := bytes.Cut(b, []byte("\n")); !known && bytes.HasPrefix(line, []byte(journalMagic)) {
		return nil, fmt.Errorf("the version of its format, %.20q, is not known", line[len(journalMagic):])
	}
	damaged := errors.New("its journal is damaged")
	if !known || len(whole) < journalStart || !bytes.HasPrefix(b, appendLength(nil, int64(littleEndian.Uint32(b)))) {
		return nil, damaged
	}
	h, synced := &history{marks: map[uint64][]marks{}, size: int64(journalStart)}, int64(littleEndian.Uint32(b))
	for b = whole[journalStart:]; len(b) > 8 && int64(littleEndian.Uint32(b)) <= int64(len(b)-8); b = whole[h.size:] {
		entry := b[4:][:littleEndian.Uint32(b)]
		if len(entry) == 0 || crc32.Checksum(entry, castagnoli) != littleEndian.Uint32(b[4+len(entry):]) {
			break
		}
		if !h.apply(entry[0], &parser{rest: entry[1:]}) {
			return nil, damaged
		}
		h.size += int64(8 + len(entry))
	}
	if h.size < synced || h.salt == 0 {
		return nil, damaged
	}
	return h, nil
}

// apply adds an entry to the history, and reports whether it is well formed.
func (h *history) apply(kind byte, p *parser) (ok bool) {
	switch kind {
	case labelEntry:
		h.salt = p.number()
		h.label = string(p.rest)
	case floorEntry:
		h.floor = p.number()
		h.nextNumber = max(h.nextNumber, h.floor)
	case marksEntry:
		number, staleAt := p.number(), uint32(p.number())
		h.marks[number], h.nextNumber = append(h.marks[number], marks{staleAt, *p}), max(h.nextNumber, number+1)
	case purgeEntry:
		pending := &pendingPurge{serial: p.number(), at: uint32(p.number()), before: position{p.number(), int(p.number())}}
		pending.stored = string(p.rest)
		pending.Purge, ok = decodePurge(pending.stored)
		if !ok {
			return false
		}
		h.purges, h.nextNumber = append(h.purges, pending), max(h.nextNumber, pending.before.segment+1)
	case sweptEntry:
		serial := p.number()
		h.purges = slices.DeleteFunc(h.purges, func(pending *pendingPurge) bool { return pending.serial <= serial })
	case tokenEntry:
		h.token = string(p.rest)
	default:
		return false
	}
	return !p.bad
}
