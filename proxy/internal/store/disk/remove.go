package disk

import (
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// mark removes a record from the index or, with a time, makes it stale. It reports whether
// that has changed anything, and leaves the journal to the caller.
func (v *volume) mark(i id, staleAt uint32) (changed bool) {
	if !v.index.live(i) {
		return false
	}
	e := v.index.at(i)
	if staleAt == 0 {
		_, size := v.segmentOf(i)
		e.flags |= isDead
		v.count(e, size, -1)
		return true
	}
	if e.staleAt != 0 || e.flags&isSlice != 0 {
		return false
	}
	e.staleAt = staleAt
	return true
}

// markAll is mark for records of one segment, by their ascending places, with the journal.
func (v *volume) markAll(s *segment, places []int, staleAt uint32) {
	var changed []id
	for _, place := range places {
		if i := s.first + id(place); v.mark(i, staleAt) {
			changed = append(changed, i)
		}
	}
	if len(changed) > 0 {
		v.addToJournal(appendMarks(nil, s, staleAt, changed...))
	}
}

func (v *volume) markOne(i id, staleAt uint32) {
	if v.index.has(i) {
		s, _ := v.segmentOf(i)
		v.markAll(s, []int{int(i - s.first)}, staleAt)
	}
}

// MaxVariants is how many records one key may have.
const MaxVariants = 64

// Remove removes the responses under a key that are outdated, and their slices unless those
// are of the generation to keep. variant says which variants with a Vary are outdated, and
// names it if that is One. The oldest of the others go too, if they leave no room for another
// within MaxVariants. Remove reports whether it has removed any response.
func (d *Disk) Remove(key string, variant func(vary string) (Outdated, string), keep uint64) (removed bool) {
	v := d.volume.Load()
	if v == nil {
		return false
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.loaded {
		parts := keying.Split(key)
		v.postpone(purge.Purge{Selectors: []purge.Selector{{Host: parts.Host, Target: parts.Target}}}.Prepared(), v.end())
		return false
	}
	kept := 0
	v.index.each(byKey, v.index.hash(key), func(i id, e *entry) bool {
		if e.flags&isSlice != 0 {
			return true
		}
		which, text := variant(v.varies[e.vary])
		if which != All && (which != One || v.index.variantHash(key, text) != e.variant) {
			kept++
			if kept < MaxVariants {
				return true
			}
		}
		removed = true
		if e.flags&hasSlices != 0 {
			v.removeSlices(e, keep)
		}
		v.markOne(i, 0)
		return true
	})
	return removed
}

// Outdated says which of a key's variants with some Vary are out of date.
type Outdated uint8

// No variant is outdated, the one that is named is, or all are.
const (
	None Outdated = iota
	One
	All
)

func (v *volume) removeSlices(head *entry, keep uint64) {
	v.index.each(byTarget, head.target, func(i id, e *entry) bool {
		if e.flags&isSlice != 0 && e.vary == headHash(head.key, head.variant) && e.variant != uint32(keep) {
			v.markOne(i, 0)
		}
		return true
	})
}
