package disk

import (
	"errors"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// queue is what the writer has to do, in order. A segment is removed before the records
// that need its room are written, so the files never take more than the size.
type queue struct {
	tasks   []task
	bytes   int64 // of the records among them, or being written
	behind  bool  // a fetch has waited for room in vain, so no other waits until the queue is empty
	syncDue bool
}

type task struct {
	kind    taskKind
	segment *segment

	// These are for writing.
	offset int64
	header header
	front  []byte
	body   message.Content
	done   func()
}

type taskKind uint8

const (
	writing taskKind = iota
	sealing
	removing
)

func (v *volume) enqueue(t task) {
	if t.kind == writing {
		v.queue.bytes += t.header.size()
	}
	v.queue.tasks = append(v.queue.tasks, t)
	if len(v.queue.tasks) == 1 {
		v.work.Broadcast()
	}
}

// writer gathers consecutive records into large writes.
type writer struct {
	*volume
	segment  *segment // the one that is being written, or nil
	buffer   []byte
	offset   int64 // of the buffer in the segment
	unsynced int64
	unnamed  bool // the directory has not been synced since the segment was made
}

const (
	writeSize = 256 << 10
	// maxUnsynced bounds the dirty pages, which count as the container's memory.
	maxUnsynced = 32 << 20
)

// write carries out the queue until the volume closes.
func (v *volume) write() (err error) {
	w := writer{volume: v, buffer: make([]byte, 0, writeSize+BlockSize)}
	for closing := false; !closing; {
		v.mu.Lock()
		for len(v.queue.tasks) == 0 && !v.closing && !v.queue.syncDue {
			v.work.Wait()
		}
		if last := v.openSegment(); last != nil && v.closing {
			v.seal(last)
		}
		tasks, syncDue := v.queue.tasks, v.queue.syncDue
		closing, v.queue.tasks, v.queue.syncDue = v.closing, nil, false
		v.mu.Unlock()

		for _, t := range tasks {
			if err == nil {
				err = w.perform(&t)
			}
			switch t.kind {
			case writing:
				t.done()
			case removing:
				v.update(func() { v.release(t.segment) })
			default:
			}
		}
		if err == nil {
			err = w.flush()
		}
		if err == nil && syncDue {
			err = w.sync()
		}
		if err != nil && !closing { // The tasks that are still to come must be released, though they are not written.
			v.fail(err)
		}
	}
	return err
}

func (w *writer) perform(t *task) error {
	s := t.segment
	switch t.kind {
	case removing: // A slow client that has the file open must not keep its room on the file system.
		return errors.Join(s.file.Truncate(0), w.opts.Files.Remove(segmentName(s.number)))
	case sealing:
		return w.seal(s)
	default:
	}
	if s != w.segment {
		file, err := w.opts.Files.Create(segmentName(s.number))
		if err != nil {
			return err
		}
		w.update(func() { s.file = file })
		w.segment, w.offset, w.unnamed = s, 0, true
	}
	for i, n := range [...]int64{t.header.summary, t.header.metadata, t.header.body} {
		littleEndian.PutUint32(t.front[4*i:], uint32(n))
	}
	littleEndian.PutUint32(t.front[12:], s.frontChecksum(t.offset, t.front))
	w.buffer = append(w.buffer, t.front...)
	for at := int64(0); at < t.header.body; {
		start := len(w.buffer)
		for end := min(at+BlockSize, t.header.body); at < end; {
			chunk := t.body.At(at)
			chunk = chunk[:min(int64(len(chunk)), end-at)]
			w.buffer, at = append(w.buffer, chunk...), at+int64(len(chunk))
		}
		w.buffer = littleEndian.AppendUint32(w.buffer, s.checksum(w.offset+int64(start), w.buffer[start:]))
		if err := w.flushIfFull(); err != nil {
			return err
		}
	}
	w.writes.Add(1)
	return w.flushIfFull()
}

func (w *writer) flushIfFull() error {
	if len(w.buffer) < writeSize {
		return nil
	}
	return w.flush()
}

func (w *writer) flush() error {
	size := int64(len(w.buffer))
	if size == 0 {
		return nil
	}
	if _, err := w.segment.file.WriteAt(w.buffer, w.offset); err != nil {
		return err
	}
	w.buffer, w.offset, w.unsynced = w.buffer[:0], w.offset+size, w.unsynced+size
	w.written.Add(size)
	w.mu.Lock()
	w.segment.written, w.queue.bytes = w.offset, w.queue.bytes-size
	w.queue.behind = w.queue.behind && w.queue.bytes > 0
	w.progress.Broadcast()
	w.mu.Unlock()
	if w.unsynced < maxUnsynced {
		return nil
	}
	return w.sync()
}

func (w *writer) sync() error {
	if w.unsynced == 0 {
		return nil
	}
	err := w.segment.file.Sync()
	w.unsynced = 0
	if w.unnamed {
		err, w.unnamed = errors.Join(err, w.opts.Files.Sync()), false
	}
	return err
}

func (w *writer) seal(s *segment) error {
	if err := w.flush(); err != nil {
		return err
	}
	footer := s.appendTrailer(slices.Clip(s.footer), s.size)
	if _, err := s.file.WriteAt(footer, s.size); err != nil {
		return err
	}
	w.unsynced += int64(len(footer))
	w.update(func() { s.footer = nil })
	return w.sync()
}
