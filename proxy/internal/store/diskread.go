package store

import (
	"errors"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// findOnDisk returns the record of an object's variant, or of a response that does not vary.
func (s *Store) findOnDisk(o *Object) (found disk.Ref) {
	if s.disk != nil {
		found, _ = s.disk.Find(o.Key, func(vary string) string {
			_, variant := o.variantUnder(vary)
			return variant
		})
	}
	return found
}

// load reads the record that the index has for a query, and returns nil if that is damaged or of no use. The
// caller must release it. A hot response moves up to memory, and so does one that is to be
// revalidated or, if the query says so, compressed.
//
// A large body that stays on the disk is read only as it is sent: the object is then OnDisk,
// and the caller must close its content.
func (s *Store) load(ref disk.Ref, q *Query) (o *Object, content *Stream) {
	// A purge that is under way may reach the record after it has been read, and memory before.
	since, running, now := s.log.Position(), s.log.Running(), s.opts.Now()
	record := ref.Open()
	if record == nil {
		return nil, nil
	}
	o = s.decodeRecord(record)
	if o == nil || o.Key != q.Key || o.Left(now) <= 0 || !q.Selector.Selects(o) || !s.fits(o) {
		record.Discard() // Its entry in the index would keep the next response off the disk.
		record.Close()
		return nil, nil
	}
	promotes := record.Hot || record.Old || s.hasRoom(record.Length) || !o.Fresh(o.Age(now)) || o.Slices != nil || q.Compresses && o.Compressible
	whole, err := body.Body{}, body.ErrNoMemory
	if promotes || record.Length <= s.opts.ChunkSize || len(o.Trailer) > 0 {
		whole, err = s.memory.Gather(record.Length, record.Block)
	}
	if errors.Is(err, body.ErrNoMemory) && len(o.Trailer) == 0 {
		content = newStream(record, 0)
		content.block, err = record.Block(0)
		if err == nil { // damage that is found now costs only a miss
			return o, content
		}
	}
	record.Close()
	if err != nil {
		return nil, nil
	}
	o.Body, o.OnDisk, o.diskLength = whole, false, 0
	o.ParseMarkup()
	o.Compact()
	if promotes && !mayCover(running, o) {
		s.promote(o, record, since)
	}
	return o, nil
}

// hasRoom reports whether memory would take a body of some size, with its head, and evict nothing.
func (s *Store) hasRoom(size int64) bool {
	return s.used()+size+4<<10 < s.Budget()
}

// decodeRecord returns the object that a record has the metadata of, as OnDisk, or nil.
func (s *Store) decodeRecord(r *disk.Record) *Object {
	d := Decoder{Rest: r.Metadata}
	o, head := d.metadata(strings.Clone(r.Key))
	if d.bad || o.Kind != Good || o.Slices != nil && !o.Slices.decode(d.Rest) || !o.readHead(head, r.Length) {
		return nil
	}
	o.OnDisk, o.diskLength = true, r.Length
	if r.StaleAt != 0 {
		o.makeStale(o.Age(time.Unix(int64(r.StaleAt), 0)))
	}
	return o
}

// promote puts an object from the disk in memory, unless it has been replaced or purged since
// a position. If its record is about to be evicted, it is written again.
func (s *Store) promote(o *Object, from *disk.Record, since purge.Position) {
	s.unlessPurged(o, since, func() vocab.Reason {
		if !from.Live() {
			return vocab.Purged
		}
		s.insertAmongNewer(o)
		if from.Old {
			from.Discard()
			s.addToDisk(o, true)
		}
		return vocab.None
	})
}

func (b Sliced) findOnDisk(offset int64) disk.Ref {
	s, sl := b.store, b.head.Slices
	if s.disk == nil {
		return disk.Ref{}
	}
	return s.disk.FindSlice(sl.Generation, sl.onDisk(offset))
}

func (b Sliced) openOnDisk(offset int64) message.Body {
	s, head := b.store, b.head
	ref, span := b.findOnDisk(offset), head.Slices.Around(offset)
	if !ref.Found() {
		return nil
	}
	record := ref.Open()
	if record == nil {
		return nil
	}
	if record.Generation != head.Slices.Generation || record.Slice != head.Slices.onDisk(offset) || record.Length != span.Length {
		record.Discard() // The record is of another slice with the same hash, and would keep this one off the disk.
		record.Close()
		return nil
	}
	if record.Hot || record.Old {
		if whole, err := s.memory.Gather(record.Length, record.Block); err == nil {
			record.Close()
			if record.Old {
				record.Discard()
			}
			slice := &Object{Body: whole.Share(), Extra: plain}
			defer slice.Release()
			b.put(span.Start, whole, true)
			return slice.Open(rfc9111.Span{Start: offset - span.Start, Length: span.End() - offset})
		}
	}
	return newStream(record, offset-span.Start)
}

// selectOnDisk calls visit for the responses that a prepared purge would cover, and that are
// not in memory. It lends the summary.
func (s *Store) selectOnDisk(p *purge.Purge, visit func(disk.Ref, *disk.Summary)) {
	if s.disk == nil {
		return
	}
	s.disk.Select(p, func(ref disk.Ref, r *disk.Summary) {
		if _, inMemory := s.good.policy.Peek(s.good.idOfRecord(r)); !inMemory {
			visit(ref, r)
		}
	})
}

// peekOnDisk returns a record's object as OnDisk, or nil.
func (s *Store) peekOnDisk(ref disk.Ref) *Object {
	record := ref.Peek()
	if record == nil {
		return nil
	}
	defer record.Close()
	return s.decodeRecord(record)
}
