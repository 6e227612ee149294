package store

import (
	"iter"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// Select yields the objects that any selector picks, and counts no access. Each is
// pinned until the next is asked for.
func (s *Store) Select(selectors ...purge.Selector) iter.Seq[*Object] {
	p := purge.Purge{Selectors: selectors}.Prepared()
	return func(yield func(*Object) bool) {
		now := s.opts.Now()
		for o := range s.covered(&p) {
			if o.Left(now) > 0 && !yield(o) {
				return
			}
		}
		var refs []disk.Ref
		s.selectOnDisk(&p, func(ref disk.Ref, _ *disk.Summary) { refs = append(refs, ref) })
		for _, ref := range refs {
			if o := s.peekOnDisk(ref); o != nil && o.Left(now) > 0 && !yield(o) {
				return
			}
		}
	}
}

// identity is the same for an object and its copies.
type identity struct {
	id   objectID
	kind Kind
}

func (s *Store) identity(o *Object) identity { return identity{s.partition(o).idOf(o), o.Kind} }

// covered yields the objects that a prepared purge covers, pinned and once each. Selectors with
// a target or a tag use the indexes, and the others share one walk over the keys in
// their scope. No lock is held while a selector is tried or an object is yielded.
func (s *Store) covered(p *purge.Purge) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		// An object may be found again as its copy: by a later selector, since a soft purge
		// replaces what it covers, or in a long list that another writer changes meanwhile.
		seen := map[identity]bool{}
		offer := func(o *Object, remember bool) (more bool) {
			if len(seen) > 0 && seen[s.identity(o)] {
				return true
			}
			o = s.pinListed(o)
			if o == nil {
				return true
			}
			defer o.Release()
			if subject := o.Subject(); !p.Covers(&subject) {
				return true
			}
			if remember {
				seen[s.identity(o)] = true
			}
			return yield(o)
		}

		var unindexed []purge.Selector
		tagsRead := map[string]bool{}
		for i := range p.Selectors {
			sel := &p.Selectors[i]
			if sel.Target == "" && sel.Tag == "" {
				unindexed = append(unindexed, *sel)
				continue
			}
			if sel.Target == "" && len(p.Selectors) > 1 {
				if tagsRead[sel.Tag] { // an earlier selector has it, perhaps for another host
					continue
				}
				tagsRead[sel.Tag] = true
			}
			found, interrupted := s.indexed(sel)
			for _, o := range slices.Backward(found) {
				if !offer(o, interrupted || len(p.Selectors) > 1) {
					return
				}
			}
		}
		if len(unindexed) == 0 {
			return
		}
		scope := purge.NewScope(unindexed)
		for sp := range s.spans() {
			if scope.Overlap(sp.stem(), sp.forwarded > 0) == purge.NoKeys {
				continue
			}
			for _, o := range s.within(sp) {
				if !offer(o, false) {
					return
				}
			}
		}
	}
}

// indexed returns the objects that are listed under a selector's target, or else
// its tag. If the lock was released on the way, it may hold an object and its copy.
func (s *Store) indexed(sel *purge.Selector) (found []*Object, interrupted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sel.Target == "" {
		return s.tags.Find(sel.Tag, &s.mu)
	}
	return s.targets.Find(sel.Host, sel.Target, &s.mu)
}
