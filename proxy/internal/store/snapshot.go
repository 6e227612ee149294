package store

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// A snapshot is the line "larder snapshot 1", then records, then the CRC-32C of
// all that, big-endian. A record is its length as a uvarint and that many bytes.
// The first holds the Label's two strings; each other a key and a response, the
// hottest first.
//
// Version 2 is written only if it is needed, for responses in slices. The record of such
// a head is followed by those of its slices: an empty key, the offset and the bytes.
const (
	snapshotMagic = "larder snapshot "
	snapshotLine  = snapshotMagic + "1\n"
	slicedLine    = snapshotMagic + "2\n"
)

// Castagnoli is the table for the checksums of stored formats.
var Castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Label says whose snapshot it is.
type Label struct {
	Identity string // of the upstream and the settings that the responses depend on
	Position string // in the fleet's purge log, if there is one
}

func (s *Store) writeSnapshot(w io.Writer, label Label) (saved int, err error) {
	sum := crc32.New(Castagnoli)
	out := bufio.NewWriterSize(io.MultiWriter(w, sum), 256<<10) // A bufio.Writer keeps its first error, which Flush returns.
	put := func(record []byte) {
		_, _ = out.Write(binary.AppendUvarint(out.AvailableBuffer(), uint64(len(record))))
		_, err = out.Write(record)
	}
	s.mu.Lock()
	line := snapshotLine
	if s.slicedHeads > 0 {
		line = slicedLine
	}
	s.mu.Unlock()
	_, _ = out.WriteString(line)
	record := AppendText(AppendText(nil, label.Identity), label.Position)
	put(record)
	now, start, running := s.opts.Now(), s.log.Position(), s.log.Running()
	for o := range s.Hottest() {
		if o.Slices != nil && line != slicedLine {
			continue
		}
		since, subject := start, o.Subject()
		purged := since.Advance(&subject) || slices.ContainsFunc(running, func(p *purge.Purge) bool { return p.Covers(&subject) })
		if o.Left(now) > 0 && !purged && err == nil {
			record = AppendObject(AppendText(record[:0], o.Key), o)
			put(record)
			saved++
			for _, slice := range o.Slices.all() {
				record = appendBody(binary.AppendVarint(AppendText(record[:0], ""), slice.offset), &slice.Body)
				put(record)
				slice.Release()
			}
		}
	}
	if err := out.Flush(); err != nil {
		return 0, err
	}
	_, err = w.Write(sum.Sum(nil))
	return saved, err
}

// Snapshot is a snapshot whose checksum is right.
type Snapshot struct {
	Label
	Err error // why Objects ended early

	records *io.SectionReader // all of them, from the label on
	in      *bufio.Reader
	count   int // of the records that have been read or skipped
	record  []byte

	rename   func(key string) string // nil for none
	outdated map[int]bool            // by their count, the records that a newer response takes the place of
}

func newSnapshot(records *io.SectionReader) *Snapshot {
	return &Snapshot{records: records, in: bufio.NewReaderSize(io.NewSectionReader(records, 0, records.Size()), 256<<10)}
}

// OpenSnapshot checks a whole snapshot before any of it is used.
func OpenSnapshot(file io.ReaderAt, size int64) (*Snapshot, error) {
	line := make([]byte, len(snapshotLine))
	_, err := file.ReadAt(line, 0)
	switch {
	case err != nil || string(line[:len(snapshotMagic)]) != snapshotMagic || size < int64(len(line))+crc32.Size:
		return nil, errors.New("the file is not a snapshot")
	case string(line) != snapshotLine && string(line) != slicedLine:
		return nil, fmt.Errorf("the snapshot's version, %q, is not known", line[len(snapshotMagic):])
	}
	size -= crc32.Size
	sum, stated := crc32.New(Castagnoli), make([]byte, crc32.Size)
	if _, err := io.Copy(sum, io.NewSectionReader(file, 0, size)); err != nil {
		return nil, err
	}
	if n, _ := file.ReadAt(stated, size); n < len(stated) || binary.BigEndian.Uint32(stated) != sum.Sum32() {
		return nil, errors.New("the snapshot is damaged: its checksum is wrong")
	}
	snap := newSnapshot(io.NewSectionReader(file, int64(len(line)), size-int64(len(line))))
	d, _, err := snap.next(size)
	snap.Label = Label{d.Text(), d.Text()}
	if err != nil || d.bad {
		return nil, errors.New("the snapshot is damaged: it has no label")
	}
	return snap, nil
}

// beyondBody is above the size of all that a record has beside its body.
const beyondBody = 1 << 20

// next reads a record, or its first limit bytes, and reports whether that is all of it.
func (snap *Snapshot) next(limit int64) (d Decoder, whole bool, err error) {
	size, err := binary.ReadUvarint(snap.in)
	if err != nil {
		return d, false, err
	}
	if size > uint64(snap.records.Size()) {
		return d, false, errMalformed
	}
	snap.count++
	n := int(min(int64(size), limit))
	snap.record = slices.Grow(snap.record[:0], n)[:n]
	_, readErr := io.ReadFull(snap.in, snap.record)
	skipped, skipErr := snap.in.Discard(int(size) - n)
	if readErr != nil || skipErr != nil {
		return d, false, errMalformed
	}
	return Decoder{Rest: snap.record}, skipped == 0, nil
}

// Objects yields the good responses that are small enough for a store. Each is
// pinned until the next is asked for. The slices of a head that is stored by then follow
// it into the store, while there is room.
func (snap *Snapshot) Objects(s *Store) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		var latest *Object // The previous response. It has been released, which leaves its key, tags and slices readable.
		for more := true; more && snap.Err == nil; {
			d, whole, err := snap.next(s.opts.MaxObject + beyondBody)
			if errors.Is(err, io.EOF) {
				return
			}
			if err == nil && !whole {
				continue
			}
			key := d.Text()
			if key == "" && latest != nil && latest.Slices != nil {
				snap.Err = s.restoreSlice(latest, &d)
				continue
			}
			if snap.rename != nil {
				key = snap.rename(key)
			}
			latest, snap.Err = d.Object(key, s.memory)
			if snap.Err == nil {
				more = key == "" || snap.outdated[snap.count] || latest.Kind != Good || !s.fits(latest) || yield(latest)
				latest.Release()
			}
		}
	}
}

// fits reports whether a response that was stored earlier is within today's limits.
func (s *Store) fits(o *Object) bool {
	return o.Length() <= s.opts.MaxObject || o.Slices != nil && o.Length() <= s.opts.MaxSliced
}

func (s *Store) restoreSlice(head *Object, d *Decoder) error {
	sl := head.Slices
	offset, content := d.number(sl.Length-1), d.bytes()
	length := int64(len(content))
	if d.bad || len(d.Rest) > 0 || length == 0 || offset+length > sl.Around(offset).End() {
		return errMalformed
	}
	if s.used()+length+length/8 <= s.Budget() {
		s.Sliced(head).Put(offset, s.memory.Copy(content))
	}
	return nil
}
