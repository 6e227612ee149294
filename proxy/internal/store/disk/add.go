package disk

import (
	"encoding/binary"
	"math/bits"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Item is a record that is to be written.
type Item struct {
	Summary
	// Proven means that it has been asked for more than once.
	Proven bool
	// Prepare is called if the record is taken. Its results are used until done is called.
	Prepare func() (metadata []byte, body message.Content, done func())
}

// admission keeps the records that are asked for once off a disk that is full.
type admission struct {
	seen []uint16 // a fingerprint of the latest refused record with each hash
}

func (a *admission) memory() int64 { return int64(2 * len(a.seen)) }

// seenBefore reports whether a record has lately been refused, and notes it if not.
func (a *admission) seenBefore(e *entry, records int) bool {
	if size := 1 << bits.Len(uint(max(records, 1024))); size > len(a.seen) {
		a.seen = make([]uint16, size)
	}
	hash := (uint64(e.key)<<32 | uint64(e.variant)) * 0x9e3779b97f4a7c15
	slot, fingerprint := &a.seen[(hash>>32)&uint64(len(a.seen)-1)], uint16(e.key>>16)|1
	was := *slot
	*slot = fingerprint
	return was == fingerprint
}

// Add queues a record, unless the disk has it, does not admit it or is behind.
func (d *Disk) Add(item *Item) (added bool) {
	v := d.lock()
	if v == nil {
		return false
	}
	defer v.mu.Unlock()
	e := v.entryFor(&item.Summary)
	if v.holds(&e) {
		return false
	}
	if e.flags&isDead != 0 || v.queue.bytes > 2*v.opts.MaxQueue || v.full() && !item.Proven && !v.admission.seenBefore(&e, v.index.len()) {
		v.skipped.Add(1)
		return false
	}
	metadata, body, done := item.Prepare()
	front := item.appendTo(make([]byte, headerSize, headerSize+len(item.Key)+len(metadata)+128))
	h := header{summary: int64(len(front) - headerSize), metadata: int64(len(metadata)), body: body.Len()}
	if h.size() > min(v.capacity()/4, 1<<30) {
		v.skipped.Add(1)
		done()
		return false
	}
	s := v.makeRoom(h.size() + h.summary + binary.MaxVarintLen32)
	footerSize := len(s.footer)
	s.footer = append(binary.AppendUvarint(s.footer, uint64(h.size())), front[headerSize:]...)
	v.enqueue(task{kind: writing, segment: s, offset: s.size, header: h, front: append(front, metadata...), body: body, done: done})
	v.list(e, h.size(), int64(len(s.footer)-footerSize), item.Until)
	return true
}

// Admits reports whether a record has been asked for before, so that even a full disk takes
// it. It counts this request.
func (d *Disk) Admits(s *Summary) bool {
	v := d.lock()
	if v == nil {
		return false
	}
	defer v.mu.Unlock()
	return v.admission.seenBefore(new(v.entryFor(s)), v.index.len())
}

// HasRoom reports whether the disk admits every record.
func (d *Disk) HasRoom() bool {
	v := d.lock()
	if v == nil {
		return false
	}
	defer v.mu.Unlock()
	return !v.full()
}

// holds reports whether the index has a live entry for the same variant or slice.
func (v *volume) holds(e *entry) (held bool) {
	v.index.each(byKey, e.key, func(_ id, other *entry) bool {
		held = other.variant == e.variant && other.vary == e.vary && other.flags&isSlice == e.flags&isSlice
		return !held
	})
	return held
}

func (v *volume) queueHasRoom() bool { return v.queue.bytes <= v.opts.MaxQueue }

// maxHoldUp is how long a fetch waits for the queue to shorten. A disk that needs longer
// is then not waited for until it has caught up.
const maxHoldUp = 250 * time.Millisecond

// AwaitRoom holds up the caller while the queue is full, so that a burst is not dropped.
func (d *Disk) AwaitRoom() {
	if v := d.lock(); v != nil {
		defer v.mu.Unlock()
		v.queue.behind = v.queue.behind || !v.await(maxHoldUp, v.queueHasRoom)
	}
}

// Drain waits until the queue has room, and reports whether the disk takes records.
func (d *Disk) Drain() bool {
	v := d.lock()
	if v == nil {
		return false
	}
	defer v.mu.Unlock()
	return v.await(timeout, v.queueHasRoom)
}
