package disk

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// journal is the state of the journal's writing. It is guarded by volume.mu.
// Only writeJournal uses the file.
type journal struct {
	file           dirfs.File
	size           int64
	unwritten      []byte
	queued, synced uint64 // counts of entries
	token          string // the latest that has been written
	due            bool   // a second has passed, so the token may be written
	ending         bool   // the next write is the last
}

// addToJournal queues entries for the journal.
func (v *volume) addToJournal(entries []byte) {
	v.journal.unwritten = append(v.journal.unwritten, entries...)
	v.journal.queued++
	v.work.Broadcast()
}

// journalRoom is the part of the size that is set aside for the journal and its compacted
// replacement, which may take a quarter of it. A journal is compacted when it takes half,
// except during the loading.
func (v *volume) journalRoom() int64 { return min(v.size/16, 128<<20) }

// writeJournal writes and syncs what has been queued, for all who wait at once.
func (v *volume) writeJournal() error {
	for ending := false; !ending; {
		v.mu.Lock()
		for len(v.journal.unwritten) == 0 && !v.journal.due {
			v.work.Wait()
		}
		// The fleet's token is written only after the loading, which carries out the purges that it stands for.
		if token := v.opts.Token(); v.journal.due && v.loaded && token != v.journal.token {
			v.journal.token, v.journal.unwritten = token, appendEntry(v.journal.unwritten, tokenEntry, token)
		}
		entries, queued, due, offset := v.journal.unwritten, v.journal.queued, v.journal.due, v.journal.size
		room, size := v.journalRoom(), offset+int64(len(entries))
		replaces := v.loaded && size > room/2
		overflows := !v.loaded && size > max(room*3/4, v.history.size+room/4) || v.purgeBytes > v.opts.MaxIndex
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
		v.update(func() { v.journal.synced, v.journal.size = queued, offset+int64(len(entries)) })
		if due {
			v.fitFileSystem()
		}
	}
	return nil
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
	b := append(appendEntry(appendLength([]byte(journalLine), 0), labelEntry, v.label, v.salt), encodeFloor(floor)...)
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
	_, err = file.WriteAt(whole, 0)
	if err == nil {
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
// It needs no free space on the file system.
func (v *volume) void() error {
	defer v.journal.file.Close() //nolint:errcheck // the volume has failed already
	emptyErr := errors.Join(v.journal.file.Truncate(0), v.journal.file.Sync())
	removeErr := errors.Join(v.opts.Files.Remove(journalFile), v.opts.Files.Sync())
	if emptyErr == nil || removeErr == nil {
		return nil
	}
	return emptyErr
}

// ErrUnrecorded means that a removal is in force, but that a restart may undo it.
var ErrUnrecorded = errors.New("the disk has not recorded it")

// Sync waits until all removals so far would survive a power cut. It waits for a disk that is
// known to be slow only if insist is set.
func (d *Disk) Sync(insist bool) error {
	v := d.volume.Load()
	if v != nil {
		v.mu.Lock()
		queued, wait := v.journal.queued, timeout
		if v.slow() && !insist {
			wait = 0
		}
		synced := v.await(wait, func() bool { return v.journal.synced >= queued })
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
	if d.hanging.Load() || d.outOfStep.Load() {
		return ErrUnrecorded
	}
	return nil
}

// timeToVoid is how long Sync waits for the volume to be voided, which only a failed one is.
func (v *volume) timeToVoid() time.Duration {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failure == nil {
		return 0
	}
	return timeout
}
