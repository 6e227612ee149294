package store

import (
	"cmp"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Slices is the body of a large response, whose Object is then only its head. Each slice
// is an entry of its own in the policy, but is found through the head alone. So whatever
// purges, refreshes or replaces the head covers them all.
type Slices struct {
	// Generation tells these slices from those of any other fetch of the head.
	Generation   uint64
	Length, Size int64 // of the body, and of each slice but the last
	Fetched      int64 // when the head first came, in Unix nanoseconds; zero if it was before this process
	Address      int   // which of the upstream's addresses sent the head; see message.Response

	heads int // the stored objects that have these slices; guarded by Store.mu

	mu     sync.Mutex        // guards stored, whose writers also hold Store.mu
	stored map[int64]*Object // the slices by their number; a slice may lack its start or its end
	bytes  atomic.Int64      // the sum of their lengths, which changes with stored
}

const (
	// chunksPerSlice makes a slice 1 MiB, in any cache that has room for as many slices.
	chunksPerSlice = 16
	// slicesOverhead is about the memory of a Slices, or of a slice's place in one.
	slicesOverhead = 96
)

func (s *Store) sliceSize() int64 {
	return min(max(s.opts.Budget/chunksPerSlice/s.opts.ChunkSize, 1), chunksPerSlice) * s.opts.ChunkSize
}

// WorthSlicing reports whether a body of some length is to be stored in slices, if it can be.
func (s *Store) WorthSlicing(length int64) bool {
	return length > min(2*s.sliceSize(), s.opts.MaxObject) && length <= s.opts.MaxSliced
}

// NewSlices returns a generation of slices, none of which is stored yet.
func (s *Store) NewSlices(length int64, address int) *Slices {
	generation := rand.Uint64() >> 1 //nolint:gosec // It is no secret. Its stored form has 63 bits.
	return &Slices{Generation: generation, Length: length, Size: s.sliceSize(), Fetched: s.opts.Now().UnixNano(), Address: address}
}

// Around returns the slice that an offset lies in.
func (sl *Slices) Around(offset int64) rfc9111.Span {
	start := offset - offset%sl.Size
	return rfc9111.Span{Start: start, Length: min(sl.Size, sl.Length-start)}
}

// onDisk returns the disk.Summary's Slice for the slice that an offset lies in.
func (sl *Slices) onDisk(offset int64) int64 { return 1 + offset/sl.Size }

func (o *Object) span() rfc9111.Span { return rfc9111.Span{Start: o.offset, Length: o.Body.Len()} }

// pinned returns what is stored of the slice that an offset lies in, or nil.
func (sl *Slices) pinned(offset int64) *Object {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	return sl.stored[offset/sl.Size].Pin()
}

// all returns the stored slices in order, pinned. It accepts nil.
func (sl *Slices) all() []*Object {
	if sl == nil {
		return nil
	}
	sl.mu.Lock()
	defer sl.mu.Unlock()
	all := slices.SortedFunc(maps.Values(sl.stored), func(a, b *Object) int { return cmp.Compare(a.offset, b.offset) })
	for _, slice := range all {
		slice.Pin()
	}
	return all
}

// Bytes is how much of the body is in memory.
func (sl *Slices) Bytes() int64 { return sl.bytes.Load() }

// inMemory reports whether memory has a part of the body that lies within one slice.
func (sl *Slices) inMemory(part rfc9111.Span) bool {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	slice := sl.stored[part.Start/sl.Size]
	return slice != nil && slice.offset <= part.Start && part.End() <= slice.span().End()
}

func (sl *Slices) add(slice *Object) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if sl.stored == nil {
		sl.stored = map[int64]*Object{}
	}
	number, gained := slice.offset/sl.Size, slice.Body.Len()
	if shorter := sl.stored[number]; shorter != nil {
		gained -= shorter.Body.Len()
	}
	sl.stored[number] = slice.Pin()
	sl.bytes.Add(gained)
	slice.Body.CountStored(+1)
}

func (sl *Slices) remove(slice *Object) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if number := slice.offset / sl.Size; sl.stored[number] == slice { // if not, a longer one has replaced it
		delete(sl.stored, number)
		sl.bytes.Add(-slice.Body.Len())
	}
	slice.Body.CountStored(-1)
}

func (s *Store) sliceID(sl *Slices, offset int64) objectID {
	return objectID(maphash.Comparable(s.good.seed, [...]uint64{sl.Generation, uint64(offset / sl.Size)}))
}

// countHead notes that a head has come (+1) or gone (-1). The slices are removed with the last
// head that has them.
func (s *Store) countHead(sl *Slices, delta int) {
	s.slicedHeads += delta
	sl.heads += delta
	if sl.heads > 0 {
		return
	}
	for _, slice := range sl.all() {
		s.good.policy.Delete(s.sliceID(sl, slice.offset))
		slice.Release()
	}
}

func (o *Object) sliceCharge() int64 { return o.Size() + cachecore.EntryOverhead }
