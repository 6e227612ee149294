package store

import (
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// Remove removes the stored object that o is a copy of, unless that has been replaced. When it
// returns, no restart can bring the object back.
func (s *Store) Remove(o *Object) {
	if o.Kind == Good {
		defer s.awaitRemovals()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(o)
}

// remove is Remove without the wait for the disk. The caller holds s.mu.
func (s *Store) remove(o *Object) {
	if current := s.partition(o).current(o); current != nil {
		s.delete(current)
	}
	s.removeFromDisk(o)
}

// RemoveVariant is Remove for the response that a request selects, if the request's audience may
// have that. It reports whether memory had it.
func (s *Store) RemoveVariant(key string, v *VariantSelector, audience rfc9111.Audience, turn Turn) (fromMemory bool) {
	spared := s.recordBeneath(audience, key, v)
	defer s.awaitRemovals()
	defer turn.End(false)
	if !turn.Begin() {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	o, _ := s.Peek(key, v, s.opts.Now())
	defer o.Release()
	switch {
	case o == nil:
		s.removeRecord(key, v, spared)
	case o.Audience >= audience:
		s.remove(o)
		return true
	}
	return false
}

// recordBeneath returns the disk's record of a request's variant, if that is for a laxer audience
// than the request's. It reads the disk, so the caller holds no lock.
func (s *Store) recordBeneath(audience rfc9111.Audience, key string, v *VariantSelector) disk.Ref {
	if s.disk == nil || audience == rfc9111.Anonymous {
		return disk.Ref{}
	}
	ref, _ := s.disk.Find(key, v.Variant)
	if !ref.Found() {
		return disk.Ref{}
	}
	o := s.peekOnDisk(ref)
	if o == nil || o.Key != key || o.Audience >= audience {
		return disk.Ref{}
	}
	return ref
}

// removeRecord removes a request's variant from the disk, unless its record is the spared one.
// The caller holds s.mu.
func (s *Store) removeRecord(key string, v *VariantSelector, spared disk.Ref) {
	if s.disk == nil {
		return
	}
	if ref, _ := s.disk.Find(key, v.Variant); ref.Found() && ref == spared {
		return
	}
	s.disk.Remove(key, func(vary string) (disk.Outdated, string) { return disk.One, v.Variant(vary) }, 0)
}
