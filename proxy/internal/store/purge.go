package store

import (
	"iter"
	"slices"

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

// Select yields the objects that any selector picks, and counts no access. They are
// not pinned, so the caller must not read their bodies.
func (s *Store) Select(selectors ...purge.Selector) iter.Seq[*Object] {
	p := purge.Purge{Selectors: selectors}.Prepared()
	return func(yield func(*Object) bool) {
		now := s.opts.Now()
		for o := range s.covered(&p) {
			if o.Left(now) > 0 && !yield(o) {
				return
			}
		}
	}
}

// covered yields the objects that a prepared purge covers. It holds no lock meanwhile.
func (s *Store) covered(p *purge.Purge) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		for o := range s.candidates(p.Selectors) {
			if subject := o.Subject(); p.Covers(&subject) && !yield(o) {
				return
			}
		}
	}
}

// candidates yields, once each, every object that a selector may pick: from the
// indexes if each names a target or a tag, and otherwise all.
func (s *Store) candidates(selectors []purge.Selector) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		if slices.ContainsFunc(selectors, func(sel purge.Selector) bool { return sel.Target == "" && sel.Tag == "" }) {
			for _, p := range [...]*partition{&s.good, &s.notes} {
				for o := range p.all {
					if !yield(o) {
						return
					}
				}
			}
			return
		}
		if len(selectors) == 1 {
			slices.Values(s.indexed(&selectors[0]))(yield)
			return
		}
		// A soft purge replaces what it covers, so a later selector may find a copy.
		type identity struct {
			id   objectID
			kind Kind
		}
		seen := map[identity]bool{}
		for i := range selectors {
			for _, o := range s.indexed(&selectors[i]) {
				which := identity{s.partition(o).idOf(o), o.Kind}
				if !seen[which] && !yield(o) {
					return
				}
				seen[which] = true
			}
		}
	}
}

func (s *Store) indexed(sel *purge.Selector) []*Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sel.Target != "" {
		return s.targets.find(sel.Target)
	}
	return s.tags.find(sel.Tag)
}
