package disk

import (
	"errors"
	"hash/crc32"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// Record is a record whose summary and metadata have been read and checked. Their bytes are
// valid until the first Block or Close.
type Record struct {
	Ref
	Summary
	Metadata []byte
	Length   int64  // of the body
	StaleAt  uint32 // when a soft purge made it stale, in Unix seconds; zero if none has
	Hot      bool   // it was last read a short while ago
	Old      bool   // it is among the next to be evicted

	storedKey  string // Key, before any renaming
	segment    *segment
	bodyOffset int64
	buffer     *buffer
	buffered   []byte // the bytes of the segment from bufferedAt on
	bufferedAt int64
}

// buffer has room for a block and the usual metadata, so that most records are one read.
type buffer [BlockSize + 8<<10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Open reads a record, and counts that. It returns nil if the record is damaged or purged,
// or the disk is too slow. The caller must close it.
func (r Ref) Open() *Record {
	record := r.open(true)
	if record != nil {
		r.volume.hits.Add(1)
	}
	return record
}

// Peek is Open for a record whose body is not wanted, and counts nothing.
func (r Ref) Peek() *Record { return r.open(false) }

func (r Ref) open(forClient bool) *Record {
	v := r.volume
	v.mu.Lock()
	purges := v.purges // These are taken before the read, since a sweep may end during it and mark the record too late.
	v.mu.Unlock()
	record, err := v.read(r.id, forClient)
	if err != nil {
		return nil
	}
	if len(purges) == 0 {
		return record
	}
	staleAt, covered := markFor(purges, record.segment, r.id, new(record.Subject()))
	if covered && staleAt == 0 {
		record.Close()
		return nil
	}
	if record.StaleAt == 0 {
		record.StaleAt = staleAt
	}
	return record
}

// read reads and checks all of a record but its body. It takes no notice of pending purges.
func (v *volume) read(i id, forClient bool) (*Record, error) {
	r, size, err := v.reserve(i, forClient)
	if err != nil {
		return nil, err
	}
	if !forClient {
		size = min(size, 4<<10)
	}
	offset := r.bodyOffset
	front, err := r.load(offset, min(size, int64(len(buffer{}))))
	var h header
	if err == nil {
		h = parseHeader(front)
		if h.front() > maxFront {
			err = errDamaged
		} else {
			front, err = r.load(offset, h.front())
		}
	}
	if err == nil && !r.segment.frontIsIntact(offset, front) {
		err = errDamaged
	}
	if err != nil {
		r.noteError(err)
		r.Close()
		return nil, err
	}
	r.Summary = (&parser{rest: front[headerSize:]}).summary()
	r.storedKey = r.Key
	r.segment.renameKey(&r.Summary)
	r.Metadata, r.Length, r.bodyOffset = front[headerSize+h.summary:], h.body, offset+h.front()
	return r, nil
}

// reserve returns a Record that has read nothing yet, and its size.
func (v *volume) reserve(i id, forClient bool) (*Record, int64, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.index.live(i) || v.closing || v.slow() {
		return nil, 0, errGone
	}
	s, size := v.segmentOf(i)
	offset := int64(v.index.at(i).offset)
	if !v.await(timeout, func() bool { return s.written >= offset+size }) {
		v.noteSlow()
		return nil, 0, errSlow
	}
	if !v.index.live(i) || v.closing {
		return nil, 0, errGone
	}
	e := v.index.at(i)
	r := &Record{Ref: Ref{v, i}, StaleAt: e.staleAt, segment: s, bodyOffset: offset}
	s.users++
	if forClient {
		epoch := uint8(v.bytesRead / max(v.opts.HotBytes/2, 1))
		r.Hot = e.flags&wasRead != 0 && epoch-e.readIn <= 1
		r.Old = v.full() && int(i-v.index.first) < v.index.len()/8
		e.flags, e.readIn = e.flags|wasRead, epoch
		v.bytesRead += size
		v.countCached(s, size)
	}
	return r, size, nil
}

// countCached bounds the page cache. Pages that have been read twice count as a
// container's working set, by which the kubelet chooses the pods to evict.
func (v *volume) countCached(s *segment, size int64) {
	s.cached = true
	v.bytesCached += size
	if v.opts.PageCache <= 0 || v.bytesCached < v.opts.PageCache {
		return
	}
	var files []dirfs.File
	for _, s := range v.segments {
		if s.cached {
			files, s.cached = append(files, s.file), false
		}
	}
	v.bytesCached = 0
	v.errands.start(func() {
		for _, file := range files {
			file.Forget()
		}
	})
}

// load returns bytes of the segment, which are valid until the next call.
func (r *Record) load(offset, length int64) (_ []byte, err error) {
	if offset >= r.bufferedAt && offset+length <= r.bufferedAt+int64(len(r.buffered)) {
		return r.buffered[offset-r.bufferedAt:][:length], nil
	}
	if r.buffer == nil {
		r.buffer = buffers.Get().(*buffer)
	}
	room := r.buffer[:min(length, int64(len(r.buffer)))]
	if length > int64(len(room)) {
		room = make([]byte, length)
	}
	r.buffered, r.bufferedAt = room, offset
	if file := r.segment.file; !file.TryReadAt(room, offset) {
		into := room
		r.buffered, err = r.volume.readWithTimeout(func() ([]byte, error) {
			_, err := file.ReadAt(into, offset)
			return into, err
		})
	}
	if err != nil {
		r.buffer = nil // a read that was given up may still write to it
	}
	return r.buffered, err
}

// readWithTimeout runs a read on a goroutine of its own, and gives it up if the device hangs.
func (v *volume) readWithTimeout(read func() ([]byte, error)) ([]byte, error) {
	type result struct {
		bytes []byte
		err   error
	}
	done, late := make(chan result, 1), time.NewTimer(timeout)
	defer late.Stop()
	select {
	case v.reads <- struct{}{}:
		v.errands.start(func() {
			defer func() { <-v.reads }()
			bytes, err := read()
			done <- result{bytes, err}
		})
		select {
		case r := <-done:
			if r.err != nil {
				return nil, r.err
			}
			return r.bytes, nil
		case <-late.C:
		}
	case <-late.C:
	}
	v.update(v.noteSlow)
	return nil, errSlow
}

// noteError removes a record that cannot be read.
func (r *Record) noteError(err error) {
	if v := r.volume; !errors.Is(err, errSlow) && r.Live() {
		v.errors.Add(1)
		v.opts.Noisy.Warn("a record on the disk is damaged; it will be fetched again", "error", err, "file", segmentName(r.segment.number))
		r.Discard()
	}
}

// Block returns the body from an offset to the end of its block, once that has been
// checked. The bytes are valid until the next call.
func (r *Record) Block(offset int64) ([]byte, error) {
	number := offset / BlockSize
	at, length := r.bodyOffset+number*(BlockSize+crc32.Size), min(BlockSize, r.Length-number*BlockSize)
	block, err := r.load(at, length+crc32.Size)
	if err == nil && r.segment.checksum(at, block[:length]) != littleEndian.Uint32(block[length:]) {
		err = errDamaged
	}
	if err != nil {
		r.noteError(err)
		return nil, err
	}
	return block[offset%BlockSize : length], nil
}

// Close lets go of the record.
func (r *Record) Close() {
	if r.buffer != nil {
		buffers.Put(r.buffer)
	}
	r.buffer, r.buffered = nil, nil
	r.volume.mu.Lock()
	defer r.volume.mu.Unlock()
	r.volume.release(r.segment)
}
