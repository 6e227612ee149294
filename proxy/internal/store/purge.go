package store

import (
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Purge carries out p and returns how many responses it reached. It is logged
// first: a fill that commits earlier is found by the search, and one that commits
// later finds the record.
func (s *Store) Purge(p purge.Purge) (purged int) {
	p = p.Prepared()
	s.mu.Lock()
	s.log.Append(&p)
	s.mu.Unlock()
	defer s.log.Finish(&p)

	for o := range s.covered(&p) {
		if s.purgeObject(o, p.Soft) {
			purged++
		}
	}
	return purged
}

// purgeObject removes the stored copy of o or makes it stale, and reports whether
// it was one that clients could get.
func (s *Store) purgeObject(o *Object, soft bool) (served bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o = s.partition(o).current(o); o == nil {
		return false
	}
	now := s.opts.Now()
	switch age := o.Age(now); {
	case !soft || o.Kind != Good:
		s.delete(o)
	default:
		// A copy replaces even one that is stale already, to end its back-off, and so
		// that a fill that started from the old one is not joined.
		stale := o.Clone().Compact()
		defer stale.Release()
		if o.Fresh(age) {
			stale.Lifetime, stale.Source = age, rfc9111.FromSoftPurge
		}
		s.insert(stale, o)
	}
	return o.Kind.Served() && o.Left(now) > 0
}
