package disk

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// The journal says which records are out of date. It is the line "larder disk 1" and then
// entries, each as its length in a word, its bytes and their CRC-32C. An entry is a kind
// and uvarints or text:
//
//	label   salt, identity
//	floor   the number below which all segments are void
//	marks   a segment, a time, and the places of records in it, each as a difference from
//	        the one before. They are removed, or if the time is not zero, stale since then
//	purge   its serial number, time, and the segment and place of the first record that it
//	        does not concern; then its JSON
//	swept   the serial number up to which purges have been turned into marks
//	token   the fleet's, for the purges that the entries so far cover
//
// Any damage to it voids all segments, since a purge may have been lost.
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
	file          File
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
	return appendEntry(dst, purgeEntry, p.json, p.serial, uint64(p.at), p.before.segment, uint64(p.before.place))
}

// note queues entries for the journal.
func (v *volume) note(entries []byte) {
	v.unwritten = append(v.unwritten, entries...)
	v.noted++
	v.work.Broadcast()
}

// maxJournal is the size at which the journal is replaced by one that says the same.
func (v *volume) maxJournal() int64 { return min(v.size/32, 64<<20) }

// keepJournal writes and syncs what has been noted, for all who wait at once.
func (v *volume) keepJournal() error {
	for ending := false; !ending; {
		v.mu.Lock()
		for len(v.unwritten) == 0 && !v.due {
			v.work.Wait()
		}
		// A token may be written only once the purges before it have been caught up on.
		if token := v.opts.Token(); v.due && v.loaded && token != v.token {
			v.token, v.unwritten = token, appendEntry(v.unwritten, tokenEntry, token)
		}
		entries, noted, due, offset := v.unwritten, v.noted, v.due, v.journal.size
		replaces := offset+int64(len(entries)) > v.maxJournal()
		if replaces && v.loaded {
			entries = v.compactJournal()
		}
		loaded := v.loaded
		ending, v.unwritten, v.due = v.ending, nil, false
		v.mu.Unlock()

		var err error
		switch {
		case due && (!v.opts.Files.Locked() || !v.opts.Files.Exists(journalFile)):
			err = errors.New("the directory has vanished")
		case replaces && (!loaded || int64(len(entries)) > v.maxJournal()):
			err = errors.New("there are more purges than the journal has room for")
		case replaces:
			offset, err = 0, v.replaceJournal(entries)
		case len(entries) > 0:
			if _, err = v.journal.file.WriteAt(entries, offset); err == nil {
				err = v.journal.file.Sync()
			}
		}
		if err != nil {
			return err
		}
		v.update(func() { v.synced, v.journal.size = noted, offset+int64(len(entries)) })
	}
	return nil
}

// compactJournal returns a whole journal for the index as it is.
func (v *volume) compactJournal() []byte {
	floor := v.nextNumber
	if len(v.segments) > 0 {
		floor = v.segments[0].number
	}
	b := append(appendEntry([]byte(journalLine), labelEntry, v.opts.Identity, v.salt), floorRecord(floor)...)
	b = appendEntry(b, tokenEntry, v.token)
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
		noted, wait := v.noted, patience
		if v.slow() && !insist {
			wait = 0
		}
		synced := v.await(wait, func() bool { return v.synced >= noted })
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
	if d.unsafe.Load() {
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

func parseJournal(b []byte) (*history, error) {
	b, known := bytes.CutPrefix(b, []byte(journalLine))
	if line, _, _ := bytes.Cut(b, []byte("\n")); !known && bytes.HasPrefix(line, []byte(journalMagic)) {
		return nil, fmt.Errorf("the version of its format, %.20q, is not known", line[len(journalMagic):])
	}
	h := &history{marks: map[uint64][]marks{}}
	for known && len(b) > 8 && int64(words.Uint32(b)) <= int64(len(b)-8) {
		entry := b[4:][:words.Uint32(b)]
		b = b[4+len(entry):]
		known = len(entry) > 0 && crc32.Checksum(entry, castagnoli) == words.Uint32(b) && h.apply(entry[0], &parser{rest: entry[1:]})
		b = b[crc32.Size:]
	}
	if !known || len(b) > 0 || h.salt == 0 {
		return nil, errors.New("its journal is damaged")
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
		var asked purge.Purge
		if json.Unmarshal(p.rest, &asked) != nil {
			return false
		}
		pending.Purge, pending.json = asked.Prepared(), string(p.rest)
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
