package disk

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"
)

// open locks the directory and reads or starts its journal. The volume then takes purges,
// and has its segments still to load.
func (d *Disk) open(size int64, discard bool) (*volume, error) {
	if err := d.opts.Files.Lock(); err != nil {
		return nil, err
	}
	v := d.newVolume(size)
	numbers, err := v.segmentNumbers()
	err = errors.Join(err, d.opts.Files.Remove(newJournalFile))
	if err != nil {
		return nil, err
	}
	if len(numbers) > 0 {
		v.nextNumber = slices.Max(numbers) + 1
	}
	if !discard {
		err = v.readJournal()
		if err == nil {
			v.inherited = len(numbers) > 0
			return v, nil
		}
		if len(numbers) > 0 {
			d.opts.Log.Warn("cannot use what is on the disk; starting cold", "error", err)
		}
	}
	// The journal goes first, and then the segments, which may have filled the disk.
	err = d.opts.Files.Remove(journalFile)
	for _, number := range numbers {
		err = errors.Join(err, d.opts.Files.Remove(segmentName(number)))
	}
	v.salt = rand.Uint64() | 1 //nolint:gosec // no secret
	v.label, v.history = d.opts.Label, &history{floor: v.nextNumber}
	whole := v.compactJournal()
	v.journal.size = int64(len(whole))
	if err == nil {
		err = v.replaceJournal(whole)
	}
	if err != nil {
		return nil, err
	}
	return v, nil
}

func (v *volume) segmentNumbers() (numbers []uint64, err error) {
	names, err := v.opts.Files.List()
	for _, name := range names {
		if number, ok := segmentNumber(name); ok {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

func (v *volume) readJournal() error {
	file, err := v.opts.Files.Open(journalFile)
	if err != nil {
		return err
	}
	size, err := file.Size()
	whole := make([]byte, min(max(size, 0), 128<<20))
	if err == nil {
		_, err = file.ReadAt(whole, 0)
	}
	var h *history
	if err == nil || size == 0 {
		h, err = parseJournal(whole)
	}
	if err == nil { // The last process may have been killed before its sync. A power cut must not undo what has been read here.
		err = errors.Join(file.Truncate(h.size), file.Sync(), v.opts.Files.Sync())
	}
	if err == nil {
		v.journal.file = file
		err = v.adopt(h)
	}
	if err != nil {
		v.journal.file = nil
		_ = file.Close()
		return err
	}
	v.journal.size, v.journal.token = h.size, h.token
	v.history, v.salt, v.nextNumber = h, h.salt, max(v.nextNumber, h.nextNumber)
	v.setPurges(h.purges)
	for _, p := range h.purges {
		v.serial = max(v.serial, p.serial)
	}
	return nil
}

// load reads the segments' footers into the index.
func (v *volume) load(ctx context.Context) error {
	began, log := time.Now(), v.opts.Log
	numbers, err := v.segmentNumbers()
	if err != nil {
		return err
	}
	purged, err := v.opts.CatchUp(ctx, v.history.token)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		if len(numbers) > 0 {
			log.Warn("cannot use what is on the disk; starting cold", "error", err)
		}
		v.update(func() {
			v.history.floor = v.nextNumber
			v.addToJournal(encodeFloor(v.nextNumber))
		})
	}
	var outdated []id
	progress := time.Tick(time.Second)
	for done, number := range numbers {
		if number < v.history.floor {
			err = v.opts.Files.Remove(segmentName(number))
		} else {
			outdated, err = v.loadSegment(outdated, number, purged)
		}
		select {
		case <-progress:
			log.Info("loading the disk", "entries", v.stats().Entries, "segments", done+1, "of", len(numbers))
		default:
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	if v.history.rename != nil { // This precedes the removal of expired responses, which still outdate their older rivals.
		v.removeOlderRivals(ctx)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	v.update(func() { v.removeAll(outdated) })
	// Each response that was stored during the loading has left a pending purge of its URL.
	// Without this sweep, every read would have to try them all.
	v.sweepTargets()
	v.update(func() { v.loaded, v.history, v.postponed = true, nil, nil })
	v.fitFileSystem()
	stats := v.stats()
	log.Info("disk loaded", "entries", stats.Entries, "slices", stats.Slices, "bytes", stats.Bytes, "took_ms", time.Since(began))
	return nil
}

// loadSegment adds a segment to the index. It appends to outdated the records that have expired
// or that the fleet has purged, which the caller has still to remove.
func (v *volume) loadSegment(outdated []id, number uint64, purged func(*Summary) bool) ([]id, error) {
	file, err := v.opts.Files.Open(segmentName(number))
	if errors.Is(err, fs.ErrNotExist) {
		return outdated, nil
	}
	if err != nil {
		return nil, err
	}
	found := &segment{seed: segmentSeed(v.salt, number), file: file, rename: v.history.rename}
	footer, err := found.readFooter(nil)
	if err != nil {
		footer, err = found.repair()
	}
	if err != nil || len(footer) == 0 {
		return outdated, errors.Join(err, file.Close(), v.opts.Files.Remove(segmentName(number)))
	}
	var dropped []int
	place, now := 0, v.opts.Now().Unix()
	for _, summary := range (&parser{rest: footer}).listed {
		found.renameKey(summary)
		switch {
		case summary.Key == "":
			dropped = append(dropped, place)
		case summary.Slice == 0 && summary.Until < now || purged(summary):
			outdated = append(outdated, v.index.next+id(place)) // only the loading adds to the index
		}
		place++
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	s, p := v.appendSegment(number), &parser{rest: footer}
	s.rename = found.rename
	left := len(footer)
	for size, summary := range p.listed {
		renamed := s.renameKey(summary)
		e := v.entryFor(summary)
		if renamed {
			e.flags |= isRenamed
		}
		v.list(e, size, int64(left-len(p.rest)), summary.Until)
		left = len(p.rest)
	}
	s.file, s.written, s.sealed = file, s.size, true
	for _, m := range v.history.marks[number] {
		for place := uint64(0); len(m.places.rest) > 0 && !m.places.bad; {
			place += m.places.number()
			if place < uint64(s.count) {
				v.mark(s.first+id(place), m.staleAt)
			}
		}
	}
	v.markAll(s, dropped, 0)
	for v.bytes > v.capacity() || v.index.len() > v.maxRecords() { // the settings may have changed
		v.dropOldest()
	}
	return outdated, nil
}

// readFooter returns the footer of a sealed segment, in buffer if that has room.
func (s *segment) readFooter(buffer []byte) ([]byte, error) {
	size, err := s.file.Size()
	if err != nil || size < trailerSize {
		return nil, errors.Join(err, errDamaged)
	}
	trailer := make([]byte, trailerSize)
	if _, err := s.file.ReadAt(trailer, size-trailerSize); err != nil {
		return nil, err
	}
	length := int64(littleEndian.Uint32(trailer))
	offset := size - trailerSize - length
	if offset < 0 || length == 0 || length > maxFooter+maxFront {
		return nil, errDamaged
	}
	footer := slices.Grow(buffer[:0], int(length))[:length]
	if _, err := s.file.ReadAt(footer, offset); err != nil {
		return nil, err
	}
	if s.checksum(offset, footer) != littleEndian.Uint32(trailer[4:]) {
		return nil, errDamaged
	}
	return footer, nil
}

// maxFront is above the size of any header, summary and metadata.
const maxFront = 16 << 20

// repair seals a segment that has no good footer, and returns the new one. It keeps the records
// up to the first whose front is damaged. Their bodies are checked when they are read.
func (s *segment) repair() (footer []byte, err error) {
	size, err := s.file.Size()
	var offset int64
	for front := make([]byte, headerSize); err == nil; {
		if _, err := s.file.ReadAt(front[:headerSize], offset); err != nil {
			break
		}
		h := parseHeader(front)
		if h.front() > maxFront || offset+h.size() > size {
			break
		}
		front = slices.Grow(front[:0], int(h.front()))[:h.front()]
		if _, err := s.file.ReadAt(front, offset); err != nil || !s.frontIsIntact(offset, front) {
			break
		}
		footer = append(binary.AppendUvarint(footer, uint64(h.size())), front[headerSize:][:h.summary]...)
		offset += h.size()
	}
	if err == nil {
		err = s.file.Truncate(offset)
	}
	if err == nil {
		_, err = s.file.WriteAt(s.appendTrailer(slices.Clip(footer), offset), offset)
	}
	return footer, errors.Join(err, s.file.Sync())
}
