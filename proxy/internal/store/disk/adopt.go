package disk

import (
	"context"
	"errors"
	"slices"
)

// Adopt decides on the responses that an earlier process has left under a label. If they are
// kept, label takes the place of the stored one, and rename gives the key under which a stored
// key is now looked for.
//
// Records are never rewritten, so at a later start rename meets the keys of every earlier
// process, this one included. It may be nil, and may return "" to drop a response. It must not
// change a key's URL or keep its argument, and is called from several goroutines. If two stored
// keys become one, the newer response is kept.
type Adopt func(stored string) (label string, rename func(key string) string, keep bool)

// adopt asks whether the history's records are kept, and syncs their new label to the journal.
// That comes before any record is written under the new label.
func (v *volume) adopt(h *history) error {
	label, rename, keep := v.opts.Adopt(h.label)
	if !keep {
		return errors.New("it is from another upstream or other settings: " + h.label)
	}
	if label != h.label {
		entry := appendEntry(nil, labelEntry, label, h.salt)
		if err := v.appendToJournal(entry, h.size); err != nil {
			return err
		}
		h.size += int64(len(entry))
	}
	v.label, h.rename = label, rename
	return nil
}

// renameKey gives one of the segment's summaries the key under which it is now looked for, and
// reports whether that is another.
func (s *segment) renameKey(summary *Summary) (changed bool) {
	if s.rename == nil {
		return false
	}
	stored := summary.Key
	summary.Key = s.rename(stored)
	return summary.Key != stored
}

// removeOlderRivals leaves only the newer of two responses that have come to answer the same
// requests by a change of keys. It runs once all segments are in the index.
func (v *volume) removeOlderRivals(ctx context.Context) {
	var older []id
	for i := v.index.first; i != v.index.next && ctx.Err() == nil; i++ { // only the loading moves these bounds
		for _, rival := range v.rivalsOf(i) {
			older = append(older, v.olderOf(i, rival)...)
		}
	}
	if ctx.Err() == nil { // otherwise reads have failed because the disk is closing
		v.update(func() { v.removeAll(older) })
	}
}

// rivalsOf returns the responses that may answer the same requests as a renamed one.
func (v *volume) rivalsOf(i id) (rivals []id) {
	v.mu.Lock()
	defer v.mu.Unlock()
	e := v.index.at(i)
	if e.flags&(isRenamed|isSlice|isDead) != isRenamed {
		return nil
	}
	v.index.each(byKey, e.key, func(j id, other *entry) bool {
		listedTwice := other.flags&isRenamed != 0 && !v.index.before(j, i)
		if !listedTwice && other.flags&isSlice == 0 && (other.vary != e.vary || other.variant == e.variant) {
			rivals = append(rivals, j)
		}
		return true
	})
	return rivals
}

// olderOf reads two rivals, and returns the older with its slices. The order of the records does
// not show which that is. It returns both if either cannot be read, and neither if they turn out
// to be no rivals.
func (v *volume) olderOf(i, j id) []id {
	var pair []*Record
	for _, each := range [...]id{i, j} {
		r, err := v.read(each, false)
		if err != nil {
			return []id{i, j}
		}
		defer r.Close()
		pair = append(pair, r)
	}
	older, newer := pair[0], pair[1]
	if older.Key != newer.Key || older.storedKey == newer.storedKey {
		return nil
	}
	if v.opts.Born(older.Metadata) > v.opts.Born(newer.Metadata) {
		older, newer = newer, older
	}
	found := []id{older.id}
	if older.Generation == 0 || older.Generation == newer.Generation {
		return found
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.index.each(byTarget, v.index.at(older.id).target, func(slice id, e *entry) bool {
		if e.flags&isSlice != 0 && e.variant == uint32(older.Generation) {
			found = append(found, slice)
		}
		return true
	})
	return found
}

// removeAll removes records, with one entry of the journal for each segment. It comes during the
// loading, when ids have not wrapped around. The caller holds v.mu.
func (v *volume) removeAll(ids []id) {
	slices.Sort(ids)
	places := map[*segment][]int{}
	for _, i := range ids {
		if v.index.has(i) {
			s, _ := v.segmentOf(i)
			places[s] = append(places[s], int(i-s.first))
		}
	}
	for _, s := range v.segments {
		v.markAll(s, places[s], 0)
	}
}
