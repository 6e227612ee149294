package store

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// The disk has, of each variant, either the response that memory has or had last, or none.
// Records are added and removed under Store.mu, in step with memory and the purge log. A
// record's metadata is the stored form of its object up to the body, followed by the
// generation and size of any slices.

// UseDisk gives the store a second tier. It completes the options, and comes before any
// other call.
func (s *Store) UseDisk(opts disk.Options) error {
	opts.MaxIndex, opts.MaxQueue, opts.HotBytes = s.opts.Budget/4, min(s.opts.Budget/32, 64<<20), s.opts.Budget/2
	opts.Now, opts.Born, opts.OnReady = s.opts.Now, bornOf, s.writeToDisk
	opts.Token = func() string { return s.log.Position().Token() }
	s.disk = disk.New(opts)
	err := s.disk.Start()
	if err != nil {
		s.disk = nil
	}
	return err
}

// bornOf returns the Born of the object that a record has the metadata of.
func bornOf(metadata []byte) int64 {
	d := Decoder{Rest: metadata}
	o, _ := d.metadata("")
	return o.Born
}

// Disk is the second tier, or nil.
func (s *Store) Disk() *disk.Disk { return s.disk }

func (s *Store) diskIndex() int64 {
	if s.disk == nil {
		return 0
	}
	return s.disk.Memory()
}

func (s *Store) diskHasRoom() bool { return s.disk != nil && s.disk.HasRoom() }

// diskAdmits reports whether a full disk takes a response, or a slice of it, that memory has
// refused. It counts the request.
func (s *Store) diskAdmits(o *Object, slice int64) bool {
	if s.disk == nil || o.Kind != Good {
		return false
	}
	summary := s.summaryOf(o)
	summary.Slice = slice
	return s.disk.Admits(&summary)
}

// Sync waits until no restart can bring back what has been replaced or removed, unless the
// disk is known to be too slow for that.
func (s *Store) Sync() error {
	if s.disk == nil {
		return nil
	}
	return s.disk.Sync(false)
}

// awaitRemovals is Sync without its error. The disk has logged its failure, which must not fail
// a client's response.
func (s *Store) awaitRemovals() { _ = s.Sync() }

func (s *Store) summaryOf(o *Object) disk.Summary {
	now := s.opts.Now()
	return disk.Summary{
		Key: o.Key, Vary: o.Vary, Variant: o.Variant, Tags: o.Tags, ContentType: o.Head.Get("Content-Type"),
		Generation: o.generation(), Until: now.Add(o.Left(now)).Unix(),
	}
}

// generation is that of the object's slices, or zero if it has none.
func (o *Object) generation() uint64 {
	if o.Slices == nil {
		return 0
	}
	return o.Slices.Generation
}

func (s *Store) addToDisk(o *Object, proven bool) bool {
	return s.disk.Add(&disk.Item{Summary: s.summaryOf(o), Proven: proven, Prepare: func() ([]byte, message.Content, func()) {
		metadata := appendMetadata(make([]byte, 0, 128+o.Head.Size()), o)
		if o.Slices != nil {
			metadata = append(metadata, o.Slices.encode()...)
		}
		return metadata, &o.Body, o.Pin().Release
	}})
}

// makeWayFor comes before a new response is written. It waits until no restart can bring back
// what that supersedes, which a client would otherwise get after the new one.
func (s *Store) makeWayFor(o *Object) {
	if s.disk == nil || o.Kind != Good {
		return
	}
	s.disk.AwaitRoom()
	s.mu.Lock()
	if s.supersedeOnDisk(o) {
		o.used.Store(true)
	}
	s.mu.Unlock()
	s.awaitRemovals()
}

// replaceOnDisk reports whether the disk takes a new response.
func (s *Store) replaceOnDisk(o *Object) bool {
	return s.addToDisk(o, s.supersedeOnDisk(o) || o.used.Load())
}

// supersedeOnDisk removes what a new response supersedes, and reports whether there was any.
func (s *Store) supersedeOnDisk(o *Object) bool {
	if old, _ := s.good.policy.Peek(s.good.idOf(o)); old != nil && o.brieflyRefreshes(old) {
		return false
	}
	var room [4]*Object
	for _, old := range s.good.variantsOf(room[:0], o.Key) {
		old.superseded = old.superseded || o.supersedes(old)
	}
	return s.disk.Remove(o.Key, func(vary string) (disk.Outdated, string) {
		switch {
		case vary == "":
			return disk.One, ""
		case o.Vary == "":
			return disk.All, ""
		}
		return o.variantUnder(vary)
	}, o.generation())
}

// brieflyRefreshes reports whether o only renews old, and for too short a time to be worth
// writing. The record of old then stays: it is stale, but its content is still right.
func (o *Object) brieflyRefreshes(old *Object) bool {
	return o.Lifetime < time.Minute && o.Length() > 0 && o.Body == old.Body && o.Slices == old.Slices &&
		o.Freshness == old.Freshness && o.Tags == old.Tags && o.Key == old.Key && o.sameVariant(old)
}

// variantUnder names the object's variant to the disk, if the object has that Vary.
func (o *Object) variantUnder(vary string) (disk.Outdated, string) {
	if vary != o.Vary {
		return disk.None, ""
	}
	return disk.One, o.Variant
}

// removeFromDisk removes the variant of an object that has left memory, unless another has
// taken its place there.
func (s *Store) removeFromDisk(o *Object) {
	if s.disk == nil || o.Kind != Good {
		return
	}
	if _, replaced := s.good.policy.Peek(s.good.idOf(o)); !replaced {
		s.disk.Remove(o.Key, o.variantUnder, 0)
	}
}

// offerToDisk adds a response that is in memory. The caller holds s.mu.
func (s *Store) offerToDisk(o *Object, proven bool) {
	if s.disk != nil && !s.isLeaving(o) {
		s.addToDisk(o, proven)
	}
}

// isLeaving reports whether a response in memory is about to be replaced or purged, and so
// must not be written to the disk, where it would outlive that.
func (s *Store) isLeaving(o *Object) bool { return o.superseded || mayCover(s.log.Running(), o) }

// forever is the Until of a slice, which is of use for as long as its head is refreshed.
const forever = 1 << 40

// offerToDisk adds a whole slice, and then the head without which it is of no use. The
// caller holds Store.mu.
func (b Sliced) offerToDisk(slice *Object, proven bool) {
	s, head := b.store, b.head
	if s.disk == nil || slice.span() != head.Slices.Around(slice.offset) {
		return
	}
	var room [4]*Object
	for _, current := range s.good.variantsOf(room[:0], head.Key) {
		if current.Slices != head.Slices || s.isLeaving(current) {
			continue
		}
		item := disk.Item{Summary: s.summaryOf(current), Proven: proven}
		item.Slice, item.Until = head.Slices.onDisk(slice.offset), forever
		item.Prepare = func() ([]byte, message.Content, func()) { return nil, &slice.Body, slice.Pin().Release }
		if s.disk.Add(&item) {
			s.addToDisk(current, true)
		}
	}
}

// writeToDisk adds what is in memory and not yet on the disk, the hottest first. A full
// disk takes only what has been hit.
func (s *Store) writeToDisk() {
	for _, hot := range s.good.policy.Hottest() {
		if hot.Kind != Good {
			continue
		}
		if !s.disk.Drain() {
			return
		}
		s.mu.Lock()
		o := s.good.current(hot).Pin()
		proven := hot.used.Load()
		if o != nil && (proven || s.disk.HasRoom()) {
			s.offerToDisk(o, proven)
		}
		s.mu.Unlock()
		if o == nil {
			continue
		}
		for _, slice := range o.Slices.all() {
			if s.disk.Drain() && (proven || s.disk.HasRoom()) {
				s.mu.Lock()
				s.Sliced(o).offerToDisk(slice, proven)
				s.mu.Unlock()
			}
			slice.Release()
		}
		o.Release()
	}
}
