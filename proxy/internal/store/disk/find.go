package disk

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Ref is a record as the index knows it. It may turn out to be of another key.
type Ref struct {
	volume *volume // nil for none
	id     id
}

// Found reports whether there is such a record.
func (r Ref) Found() bool { return r.volume != nil }

// Live reports whether the record is still there.
func (r Ref) Live() bool {
	r.volume.mu.Lock()
	defer r.volume.mu.Unlock()
	return r.volume.failure == nil && r.volume.index.live(r.id)
}

// Discard removes the record.
func (r Ref) Discard() {
	r.volume.mu.Lock()
	defer r.volume.mu.Unlock()
	r.volume.markOne(r.id, 0)
}

// Find returns the newest response under a key whose variant is the one that variant
// returns for its Vary. If there are only others, vary is that of the newest. It reads
// nothing.
func (d *Disk) Find(key string, variant func(vary string) string) (found Ref, vary string) {
	v := d.lock()
	if v == nil {
		return Ref{}, ""
	}
	defer v.mu.Unlock()
	v.index.each(byKey, v.index.hash(key), func(i id, e *entry) bool {
		if e.flags&isSlice != 0 {
			return true
		}
		own := v.varies[e.vary]
		if v.index.variantHash(key, variant(own)) == e.variant {
			found, vary = Ref{v, i}, own
		} else if vary == "" {
			vary = own
		}
		return !found.Found()
	})
	return found, vary
}

// FindSlice is Find for a slice, as Summary numbers them.
func (d *Disk) FindSlice(generation uint64, slice int64) (found Ref) {
	v := d.lock()
	if v == nil {
		return Ref{}
	}
	defer v.mu.Unlock()
	v.index.each(byKey, v.index.sliceHash(generation, slice), func(i id, e *entry) bool {
		if e.flags&isSlice != 0 && e.variant == uint32(generation) {
			found = Ref{v, i}
		}
		return !found.Found()
	})
	return found
}

// Select calls visit for the responses that a prepared purge would cover. It lends the
// summary, and leaves out what a slow disk does not give.
func (d *Disk) Select(p *purge.Purge, visit func(Ref, *Summary)) {
	v := d.lock()
	if v == nil {
		return
	}
	candidates, indexed := v.candidates(&pendingPurge{Purge: *p, before: v.end()})
	purges, now := v.purges, v.opts.Now().Unix()
	v.mu.Unlock()
	offer := func(s *segment, i id, summary *Summary) {
		if subject := summary.Subject(); summary.Slice == 0 && summary.Until >= now && p.Covers(&subject) {
			if staleAt, covered := markFor(purges, s, i, &subject); !covered || staleAt != 0 {
				visit(Ref{v, i}, summary)
			}
		}
	}
	if !indexed {
		_ = v.eachSegment(context.Background(), func(s *segment, live func(func(int, *Summary) bool)) {
			for place, summary := range live {
				offer(s, s.first+id(place), summary)
			}
		})
		return
	}
	slices.Sort(candidates)
	for _, i := range slices.Compact(candidates) {
		if r, err := v.read(i, false); err == nil {
			offer(r.segment, i, &r.Summary)
			r.Close()
		}
	}
}
