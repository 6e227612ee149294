package disk

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// sweepTargets carries out the pending purges that name only targets, by the index. They stay in
// the journal until the next sweep.
func (v *volume) sweepTargets() {
	v.mu.Lock()
	pending := slices.Clone(v.purges)
	v.mu.Unlock()
	done := map[*pendingPurge]bool{}
	for _, p := range pending {
		v.mu.Lock()
		candidates, indexed := v.candidates(p)
		v.mu.Unlock()
		done[p] = indexed
		if indexed {
			v.purgeCandidates(p, candidates, func(*Summary) {})
		}
	}
	v.update(func() {
		v.setPurges(slices.DeleteFunc(slices.Clone(v.purges), func(p *pendingPurge) bool { return done[p] }))
		if len(v.purges) == 0 && len(pending) > 0 {
			v.addToJournal(appendEntry(nil, sweptEntry, "", v.serial))
		}
	})
}

// manyPending is how many purges may be pending before sweeps follow each other at once.
const manyPending = 256

// sweepWhenDue turns pending purges into marks. Unless many are pending, it pauses so that
// sweeps take a tenth of the time at most.
func (v *volume) sweepWhenDue(ctx context.Context) error {
	for next := time.Now(); ; {
		v.mu.Lock()
		for !v.closing && (len(v.purges) == 0 || v.slow() || time.Now().Before(next) && len(v.purges) < manyPending) {
			v.work.Wait() // everySecond ends this wait within a second.
		}
		pending := slices.Clone(v.purges)
		v.mu.Unlock()
		began := time.Now()
		err := v.sweep(ctx, pending, func(*Summary) {})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			continue
		}
		next = time.Now().Add(9 * time.Since(began))
		v.update(func() {
			v.setPurges(v.purges[len(pending):])
			v.addToJournal(appendEntry(nil, sweptEntry, "", pending[len(pending)-1].serial))
		})
	}
}

// sweep marks what any of the purges covers. It fails as eachSegment does.
func (v *volume) sweep(ctx context.Context, purges []*pendingPurge, reached func(*Summary)) error {
	var all purge.Purge // One purge with all the selectors rules most records out in one look-up.
	for _, p := range purges {
		all.Selectors = append(all.Selectors, p.Selectors...)
	}
	if len(purges) == 1 {
		all = purges[0].Purge
	} else {
		all = all.Prepared()
	}
	return v.eachSegment(ctx, func(s *segment, live func(func(int, *Summary) bool)) {
		marked := map[uint32][]int{}
		for place, summary := range live {
			subject := summary.Subject()
			if !all.Covers(&subject) {
				continue
			}
			if staleAt, covered := markFor(purges, s, s.first+id(place), &subject); covered {
				marked[staleAt] = append(marked[staleAt], place)
				if summary.Slice == 0 {
					reached(summary)
				}
			}
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		for staleAt, places := range marked {
			v.markAll(s, places, staleAt)
		}
	})
}

// eachSegment calls visit, without the lock, for the segments that there are now. live
// yields the places and summaries of the records that have not been removed. A segment
// whose footer is damaged loses all its records. It gives up if the disk is slow.
func (v *volume) eachSegment(ctx context.Context, visit func(s *segment, live func(func(int, *Summary) bool))) error {
	v.mu.Lock()
	segments := slices.Clone(v.segments)
	v.mu.Unlock()
	var buffer []byte
	var alive []bool
	for _, s := range segments {
		v.mu.Lock()
		if ctx.Err() != nil || s.users == 0 {
			v.mu.Unlock()
			continue
		}
		footer := s.footer
		alive, s.users = alive[:0], s.users+1
		for place := range s.count {
			alive = append(alive, v.index.live(s.first+id(place)))
		}
		v.mu.Unlock()

		var err error
		if footer == nil && slices.Contains(alive, true) {
			room := buffer
			footer, err = v.readWithTimeout(func() ([]byte, error) { return s.readFooter(room) })
			buffer = footer
		}
		if err == nil {
			visit(s, func(yield func(int, *Summary) bool) {
				place := 0
				for _, summary := range (&parser{rest: footer}).listed {
					if alive[place] {
						s.renameKey(summary)
						if !yield(place, summary) {
							return
						}
					}
					place++
				}
			})
		}
		v.mu.Lock()
		v.release(s)
		if err != nil && !errors.Is(err, errSlow) && v.index.has(s.first) {
			v.errors.Add(1)
			places := make([]int, s.count)
			for i := range places {
				places[i] = i
			}
			v.markAll(s, places, 0)
		}
		v.mu.Unlock()
		if errors.Is(err, errSlow) {
			return err
		}
	}
	return nil
}
