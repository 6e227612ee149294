package store

import (
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Sliced is what a store has of one body that lies in slices.
type Sliced struct {
	store *Store
	head  *Object
}

// Sliced returns the body that head stands for. head must be pinned while that is used.
func (s *Store) Sliced(head *Object) Sliced { return Sliced{s, head} }

// Has reports whether all of a part of the body is stored, in either tier. It looks up no slice
// if memory has the whole body.
func (b Sliced) Has(part rfc9111.Span) bool {
	sl := b.head.Slices
	if sl.Bytes() == sl.Length {
		return true
	}
	for offset := part.Start; offset < part.End(); {
		end := min(sl.Around(offset).End(), part.End())
		if !sl.inMemory(rfc9111.Span{Start: offset, Length: end - offset}) && !b.findOnDisk(offset).Found() {
			return false
		}
		offset = end
	}
	return true
}

// Open returns a reader of what is stored from an offset on, as far as its slice
// goes, or nil. It counts the access, for the head too.
func (b Sliced) Open(offset int64) message.Body {
	s, sl := b.store, b.head.Slices
	s.good.policy.Get(s.good.idOf(b.head))
	s.good.policy.Get(s.sliceID(sl, offset))
	slice := sl.pinned(offset)
	defer slice.Release()
	if slice == nil || offset < slice.offset || offset >= slice.span().End() {
		return b.openOnDisk(offset)
	}
	return slice.Open(rfc9111.Span{Start: offset - slice.offset, Length: slice.span().End() - offset})
}

// AffordsToHold reports whether a slice may be held for readers that have not yet come to it,
// whether or not it is stored. Slow readers would otherwise hold all of the cache.
func (b Sliced) AffordsToHold() bool {
	s, size := b.store, b.head.Slices.Size
	return s.memory.Spooled() < s.Budget()/inFlightShare && budget{s}.Affords(size, size)
}

// Admits is Store.Admits for size bytes from an offset on. It refuses while readers hold half
// of the cache.
func (b Sliced) Admits(offset, size int64) bool {
	s, sl := b.store, b.head.Slices
	if s.memory.Spooled() > s.Budget()/2 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return sl.heads > 0 && (s.diskHasRoom() || s.good.policy.Admits(s.sliceID(sl, offset), size) || s.diskAdmits(b.head, sl.onDisk(offset)))
}

// Put stores a part of the body that lies within one slice, and takes over the reference to its
// content. It stores nothing once the head has gone. A disk that is behind gets a moment to catch up.
func (b Sliced) Put(offset int64, content body.Body) {
	if b.store.disk != nil {
		b.store.disk.AwaitRoom()
	}
	b.put(offset, content, false)
}

// put is Put without the wait, and with a choice of disk.Item's Proven.
func (b Sliced) put(offset int64, content body.Body, proven bool) {
	s, sl := b.store, b.head.Slices
	slice := &Object{Kind: Slice, Body: content, Extra: &Extra{Slices: sl, offset: offset}}
	defer slice.Release()
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := sl.stored[offset/sl.Size]; sl.heads == 0 || old != nil && old.Body.Len() >= content.Len() {
		return
	}
	b.offerToDisk(slice, proven)
	defer s.balance()
	sl.add(slice)
	s.balance() // a body that was in flight is about to be charged as stored
	if !s.good.policy.Set(s.sliceID(sl, offset), slice, slice.sliceCharge(), 0) {
		s.unlink(slice)
	}
}

// Remove is Store.Remove for whichever stored head has these slices, and so for the slices too.
func (b Sliced) Remove() {
	s := b.store
	defer s.awaitRemovals()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.good.variantsOf(nil, b.head.Key) {
		if o.Slices != nil && o.Slices.Generation == b.head.Slices.Generation {
			s.delete(o)
		}
	}
	s.removeFromDisk(b.head)
}

// MarkStale makes the copy of the head in memory stale, so that the next request revalidates it.
func (b Sliced) MarkStale() { b.store.purgeObject(b.head, true) }
