package disk

import (
	"sort"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// segment is one file of records.
type segment struct {
	number uint64
	seed   uint32
	first  id     // of its first record
	count  int    // of its records, removed or not
	size   int64  // of its records, written or not
	until  int64  // when the last of its responses is of no more use, in Unix seconds
	footer []byte // nil once it is in the file
	// rename is what Options.Adopt has returned, if an earlier process wrote the segment. It may be nil.
	rename func(key string) string

	footerSize int64
	sealed     bool       // it takes no more records
	file       dirfs.File // nil until the writer has made it
	written    int64      // bytes of records that are in the file
	users      int        // counts the volume and each reader; the file is closed after the last
	cached     bool       // it has been read since the page cache was last dropped
}

// bytes is the room that the file takes once it is sealed.
func (s *segment) bytes() int64 {
	const fileBlock = 4 << 10
	return (s.size + s.footerSize + trailerSize + fileBlock - 1) / fileBlock * fileBlock
}

// release ends a use of a segment. The caller holds v.mu.
func (v *volume) release(s *segment) {
	s.users--
	if s.users == 0 && s.file != nil {
		// Freeing the blocks of a removed file takes time. Whatever matters has been synced.
		v.errands.start(func() { _ = s.file.Close() })
	}
}

// segmentOf returns the segment of one of the index's entries, and the size of its record.
func (v *volume) segmentOf(i id) (s *segment, size int64) {
	s = v.segments[sort.Search(len(v.segments), func(n int) bool { return v.index.before(i, v.segments[n].first) })-1]
	end := s.size
	if int(i-s.first)+1 < s.count {
		end = int64(v.index.at(i + 1).offset)
	}
	return s, end - int64(v.index.at(i).offset)
}

// list adds a record to the index and the last segment. size is the bytes of the record, and
// listing those of its summary in the footer.
func (v *volume) list(e entry, size, listing, until int64) {
	s := v.segments[len(v.segments)-1]
	e.offset = uint32(s.size)
	v.bytes -= s.bytes()
	s.count++
	s.size += size
	s.footerSize += listing
	s.until = max(s.until, until)
	v.bytes += s.bytes()
	v.index.add(e)
	if e.flags&isDead == 0 {
		v.count(&e, size, +1)
	}
	v.measureMemory()
}

// measureMemory publishes what the index takes, for readers that do not hold v.mu.
func (v *volume) measureMemory() { v.memory.Store(v.index.memory() + v.admission.memory()) }

// count notes that a live record of some size has come (+1) or gone (-1).
func (v *volume) count(e *entry, size, delta int64) {
	v.liveBytes += delta * size
	if e.flags&isSlice != 0 {
		v.slices += delta
	} else {
		v.responses += delta
	}
}

func (v *volume) appendSegment(number uint64) *segment {
	s := &segment{number: number, seed: segmentSeed(v.salt, number), first: v.index.next, users: 1}
	v.segments = append(v.segments, s)
	v.bytes += s.bytes()
	return s
}

// oldestIsSealed reports whether there is a segment that dropOldest may evict.
func (v *volume) oldestIsSealed() bool { return len(v.segments) > 0 && v.segments[0].sealed }

// dropOldest evicts a segment. The journal has to say so before its file is gone, because
// nothing will say that its records are out of date.
func (v *volume) dropOldest() {
	s := v.segments[0]
	for i := s.first; i != s.first+id(s.count); i++ {
		if e := v.index.at(i); e.flags&isDead == 0 {
			_, size := v.segmentOf(i)
			v.count(e, size, -1)
		}
	}
	v.index.dropOldest(s.count)
	v.segments[0], v.segments = nil, v.segments[1:]
	v.bytes -= s.bytes()
	v.measureMemory()
	v.addToJournal(encodeFloor(s.number + 1))
	v.enqueue(task{kind: removing, segment: s})
}

func (v *volume) openSegment() *segment {
	if last := len(v.segments) - 1; last >= 0 && !v.segments[last].sealed {
		return v.segments[last]
	}
	return nil
}

func (v *volume) seal(s *segment) {
	s.sealed = true
	v.enqueue(task{kind: sealing, segment: s})
}
