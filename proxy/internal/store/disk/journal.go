package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// The journal says which records are out of date. It is the line "larder disk 1", a length
// in a word and that word's CRC-32C, and then entries, each as its length in a word, its bytes and their CRC-32C. An entry is a kind
// and uvarints or text:
//
//	label   salt, identity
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

// journal is guarded by volume.mu. Only keepJournal uses the file.
type journal struct {
	file          dirfs.File
	size          int64
	unwritten     []byte
	noted, synced uint64 // counts of entries
	token         string
	due           bool // a second has passed
	ending        bool
}

func appendEntry(dst []byte, kind byte, text string, numbers ...uint64) []byte {
	start := len(dst) + 4
	dst = append(dst, 0, 0, 0, 0, kind)
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	dst = append(dst, text...)
	words.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return words.AppendUint32(dst, crc32.Checksum(dst[start:], castagnoli))
}

func floorRecord(number uint64) []byte { return appendEntry(nil, floorEntry, "", number) }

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
	for asked.Soft = p.number() == 1; len(p.rest) > 0 && !p.bad; {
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

// note queues entries for the journal.
func (v *volume) note(entries []byte) {
	v.journal.unwritten = append(v.journal.unwritten, entries...)
	v.journal.noted++
	v.work.Broadcast()
}

// journalRoom is for the journal and its replacement, which says the same in at most a
// quarter of that. A journal is replaced when it has half, except during the loading.
func (v *volume) journalRoom() int64 { return min(v.size/16, 128<<20) }

// keepJournal writes and syncs what has been noted, for all who wait at once.
func (v *volume) keepJournal() error {
	for ending := false; !ending; {
		v.mu.Lock()
		for len(v.journal.unwritten) == 0 && !v.journal.due {
			v.work.Wait()
		}
		// A token may be written only once the purges before it have been caught up on.
		if token := v.opts.Token(); v.journal.due && v.loaded && token != v.journal.token {
			v.journal.token, v.journal.unwritten = token, appendEntry(v.journal.unwritten, tokenEntry, token)
		}
		entries, noted, due, offset := v.journal.unwritten, v.journal.noted, v.journal.due, v.journal.size
		room, size := v.journalRoom(), offset+int64(len(entries))
		replaces := v.loaded && size > room/2
		overflows := !v.loaded && size > max(room*3/4, v.past.size+room/4) || v.purgeBytes > v.opts.MaxIndex
		if replaces {
			entries = v.compactJournal()
			overflows = overflows || int64(len(entries)) > room/4
		}
		ending, v.journal.unwritten, v.journal.due = v.journal.ending, nil, false
		v.mu.Unlock()

		var err error
		switch {
		case due && (!v.opts.Files.Locked() || !v.opts.Files.Exists(journalFile)):
			err = errors.New("the directory has vanished")
		case overflows:
			err = errors.New("there are more purges than the journal has room for")
		case replaces:
			offset, err = 0, v.replaceJournal(entries)
		case len(entries) > 0:
			err = v.appendToJournal(entries, offset)
		}
		if err != nil {
			return err
		}
		v.update(func() { v.journal.synced, v.journal.size = noted, offset+int64(len(entries)) })
		if due {
			v.fitFileSystem()
		}
	}
	return nil
}

// journalStart is the size of the line and the length.
const journalStart = len(journalLine) + 8

func appendLength(dst []byte, length int64) []byte {
	dst = words.AppendUint32(dst, uint32(length))
	return words.AppendUint32(dst, crc32.Checksum(dst[len(dst)-4:], castagnoli))
}

func (v *volume) appendToJournal(entries []byte, offset int64) error {
	file := v.journal.file
	if _, err := file.WriteAt(entries, offset); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	_, err := file.WriteAt(appendLength(nil, offset+int64(len(entries))), int64(len(journalLine)))
	return err
}

// compactJournal returns a whole journal for the index as it is.
func (v *volume) compactJournal() []byte {
	floor := v.nextNumber
	if len(v.segments) > 0 {
		floor = v.segments[0].number
	}
	b := append(appendEntry(appendLength([]byte(journalLine), 0), labelEntry, v.opts.Identity, v.salt), floorRecord(floor)...)
	b = appendEntry(b, tokenEntry, v.journal.token)
	for _, s := range v.segments {
		marked := map[uint32][]id{}
		for i := s.first; i != s.first+id(s.count); i++ {
			if e := v.index.at(i); e.flags&isDead != 0 {
				marked[0] = append(marked[0], i)
			} else if e.staleAt != 0 {
				marked[e.staleAt] = append(marked[e.staleAt], i)
			}
		}
		for _, staleAt := range slices.Sorted(maps.Keys(marked)) {
			b = appendMarks(b, s, staleAt, marked[staleAt]...)
		}
	}
	for _, p := range v.purges {
		b = p.appendTo(b)
	}
	appendLength(b[:len(journalLine)], int64(len(b)))
	return b
}

func (v *volume) replaceJournal(whole []byte) error {
	files := v.opts.Files
	file, err := files.Create(newJournalFile)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(whole, 0); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = files.Rename(newJournalFile, journalFile)
	}
	if err == nil {
		file, v.journal.file = v.journal.file, file
		err = files.Sync()
	}
	if file != nil {
		_ = file.Close()
	}
	return err
}

// void keeps any later start from trusting the directory of a volume that has failed.
// Neither way of doing so needs free space.
func (v *volume) void() error {
	defer v.journal.file.Close() //nolint:errcheck // it has failed already
	emptyErr := errors.Join(v.journal.file.Truncate(0), v.journal.file.Sync())
	removeErr := errors.Join(v.opts.Files.Remove(journalFile), v.opts.Files.Sync())
	if emptyErr == nil || removeErr == nil {
		return nil
	}
	return emptyErr
}

// ErrUnrecorded means that a removal is in force, but that a restart may undo it.
var ErrUnrecorded = errors.New("the disk has not recorded it")

// Sync waits until all removals so far would survive a power cut. Unless it is to insist,
// it does not wait for a disk that is slow.
func (d *Disk) Sync(insist bool) error {
	v := d.volume.Load()
	if v != nil {
		v.mu.Lock()
		noted, wait := v.journal.noted, patience
		if v.slow() && !insist {
			wait = 0
		}
		synced := v.await(wait, func() bool { return v.journal.synced >= noted })
		if !synced && wait > 0 {
			v.noteSlow()
		}
		v.mu.Unlock()
		if synced {
			return nil
		}
		select { // a volume that has failed is about to be voided
		case <-v.voided:
		case <-time.After(v.timeToVoid()):
			return ErrUnrecorded
		}
	}
	if d.hanging.Load() || d.unsafe.Load() {
		return ErrUnrecorded
	}
	return nil
}

func (v *volume) timeToVoid() time.Duration {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failure == nil {
		return 0
	}
	return patience
}

// history is what a journal says.
type history struct {
	size            int64 // of what is whole
	salt, floor     uint64
	identity, token string
	marks           map[uint64][]marks // by segment
	purges          []*pendingPurge
	nextNumber      uint64 // above that of any segment that it speaks of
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
	if !known || len(whole) < journalStart || !bytes.HasPrefix(b, appendLength(nil, int64(words.Uint32(b)))) {
		return nil, damaged
	}
	h, synced := &history{marks: map[uint64][]marks{}, size: int64(journalStart)}, int64(words.Uint32(b))
	for b = whole[journalStart:]; len(b) > 8 && int64(words.Uint32(b)) <= int64(len(b)-8); b = whole[h.size:] {
		entry := b[4:][:words.Uint32(b)]
		if len(entry) == 0 || crc32.Checksum(entry, castagnoli) != words.Uint32(b[4+len(entry):]) {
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

func (h *history) apply(kind byte, p *parser) (ok bool) {
	switch kind {
	case labelEntry:
		h.salt = p.number()
		h.identity = string(p.rest)
	case floorEntry:
		h.floor = p.number()
		h.nextNumber = max(h.nextNumber, h.floor)
	case marksEntry:
		number, staleAt := p.number(), uint32(p.number())
		h.marks[number], h.nextNumber = append(h.marks[number], marks{staleAt, *p}), max(h.nextNumber, number+1)
	case purgeEntry:
		pending := &pendingPurge{serial: p.number(), at: uint32(p.number()), before: position{p.number(), int(p.number())}}
		pending.stored = string(p.rest)
		if pending.Purge, ok = decodePurge(pending.stored); !ok {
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
