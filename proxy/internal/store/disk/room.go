package disk

// The disk keeps within three limits: its size, the room on the file system, and the
// memory of its index. The oldest segments are evicted for any of them.

const (
	// segmentsWhenFull is about how many segments a full disk has.
	segmentsWhenFull = 64
	maxFooter        = 1 << 20
)

func (v *volume) segmentSize() int64 { return min(v.capacity()/segmentsWhenFull, 1<<30) }

// full reports whether another record will soon cost others their place.
func (v *volume) full() bool {
	records, most := int(v.responses+v.slices), v.maxRecords()
	return v.bytes+2*v.segmentSize() > v.capacity() && v.liveBytes > v.capacity()*3/4 ||
		v.index.len()+2*most/segmentsWhenFull > most && records > most*3/4
}

// makeRoom returns the segment that a record goes to.
func (v *volume) makeRoom(size int64) *segment {
	if last := v.openSegment(); last != nil &&
		(last.size+size > v.segmentSize() || len(last.footer) > maxFooter || last.count > v.maxRecords()/segmentsWhenFull) {
		v.seal(last)
	}
	const rounding = 8 << 10
	for v.oldestIsSealed() && (v.bytes+size+rounding > v.capacity() || v.index.len() >= v.maxRecords()) {
		v.dropOldest()
	}
	if last := v.openSegment(); last != nil {
		return last
	}
	v.nextNumber++
	return v.appendSegment(v.nextNumber - 1)
}

// fitFileSystem keeps the size within what the file system has room for, less a tenth.
func (v *volume) fitFileSystem() {
	free, err := v.opts.Files.Free()
	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil || !v.loaded || v.closing {
		return
	}
	room := min(free, 1<<60) + v.bytes + v.journal.size - v.queue.bytes
	size := v.limit
	if room < v.limit {
		size = max(room-room/10, MinSize)
	}
	if size < v.limit && v.size == v.limit {
		v.errors.Add(1)
		v.opts.Noisy.Warn("the file system has less room than the disk's size; keeping the disk smaller", "size", size)
	}
	v.size = size
	for v.bytes > v.capacity() && v.oldestIsSealed() {
		v.dropOldest()
	}
}

// capacity is what the segments may take, beside the journal and its replacement.
func (v *volume) capacity() int64 { return v.size - v.journalRoom() - 16<<10 }

func (v *volume) maxRecords() int { return int(max(min(v.opts.MaxIndex/EntrySize, 1<<28), 64)) }
