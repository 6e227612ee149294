package disk

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// The index knows targets, and nothing else that a purge can name. Any other purge is
// pending: it is in the journal, and each read is checked against it, until a sweep over
// the footers has marked all that it covers.

// Position is a place among the records. A purge concerns those before it.
type Position struct {
	volume *volume
	position
}

type position struct {
	segment uint64
	place   int
}

func (p position) follows(s *segment, i id) bool {
	return s.number < p.segment || s.number == p.segment && int(i-s.first) < p.place
}

// Position returns the end of the records.
func (d *Disk) Position() Position {
	v := d.volume.Load()
	if v == nil {
		return Position{}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return Position{v, v.end()}
}

func (v *volume) end() position {
	if s := v.openSegment(); s != nil && v.loaded {
		return position{s.number, s.count}
	}
	return position{segment: v.nextNumber}
}

type pendingPurge struct {
	purge.Purge
	stored string // its form in the journal
	serial uint64
	at     uint32 // in Unix seconds
	before position
}

func (p *pendingPurge) staleAt() uint32 {
	if p.Soft {
		return p.at
	}
	return 0
}

func (p *pendingPurge) memory() int64 { return int64(128 + 2*len(p.stored) + 128*len(p.Selectors)) }

func (v *volume) setPurges(purges []*pendingPurge) {
	v.purges, v.purgeBytes = purges, 0
	for _, p := range purges {
		v.purgeBytes += p.memory()
	}
}

func (v *volume) postpone(asked purge.Purge, before position) {
	stored := encodePurge(&asked)
	if !v.loaded { // there are only the old records, for which once is enough
		if !v.inherited || v.postponed[stored] {
			return
		}
		v.postponed[stored] = true
	}
	v.serial++
	p := &pendingPurge{Purge: asked, stored: stored, serial: v.serial, at: uint32(v.opts.Now().Unix()), before: before}
	v.purges, v.purgeBytes = append(v.purges, p), v.purgeBytes+p.memory()
	v.note(p.appendTo(nil))
}

const (
	// maxCandidates is how many records a purge by target reads, in place of a sweep.
	maxCandidates = 1024
	// maxSwept is the most bytes of footers that a purge reads before it answers.
	maxSwept = 4 << 20
)

// Purge carries out a prepared purge for the records before a position, and tells reached
// of the responses among them. On a large disk it does so only for a purge by target, and
// leaves any other pending. The caller has still to Sync.
func (d *Disk) Purge(asked purge.Purge, before Position, reached func(*Summary)) {
	v := before.volume
	if v == nil {
		return
	}
	p := &pendingPurge{Purge: asked, at: uint32(v.opts.Now().Unix()), before: before.position}
	v.mu.Lock()
	candidates, indexed := v.candidates(p)
	var footers int64
	for i := 0; !indexed && i < len(v.segments); i++ {
		footers += v.segments[i].footerSize
	}
	postponed := !v.loaded || v.slow() && len(candidates)+int(footers) > 0 || footers > maxSwept
	if postponed {
		v.postpone(asked, p.before)
	}
	v.mu.Unlock()
	switch {
	case postponed:
	case indexed:
		v.purgeCandidates(p, candidates, reached)
	case v.sweep(context.Background(), []*pendingPurge{p}, reached) != nil:
		v.update(func() { v.postpone(asked, p.before) })
	}
}

// candidates returns the records with the targets of a purge, unless it has other selectors
// or there are too many.
func (v *volume) candidates(p *pendingPurge) (found []id, indexed bool) {
	for i := range p.Selectors {
		target := p.Selectors[i].Target
		if target == "" {
			return nil, false
		}
		v.index.each(byTarget, v.index.hash(target), func(i id, _ *entry) bool {
			if s, _ := v.segmentOf(i); p.before.follows(s, i) {
				found = append(found, i)
			}
			return len(found) <= maxCandidates
		})
	}
	return found, len(found) <= maxCandidates
}

func (v *volume) purgeCandidates(p *pendingPurge, candidates []id, reached func(*Summary)) {
	for _, i := range candidates {
		staleAt := uint32(0) // a record that cannot be read may be covered
		r, err := v.read(i, false)
		if err == nil {
			covered := p.Covers(new(r.Subject()))
			if staleAt = p.staleAt(); covered && r.Slice == 0 {
				reached(&r.Summary)
			}
			if r.Close(); !covered {
				continue
			}
		}
		v.mu.Lock()
		v.markOne(i, staleAt)
		v.mu.Unlock()
	}
}

// sweepTargets carries out the pending purges that the index can. They stay in the journal
// until the next sweep.
func (v *volume) sweepTargets() {
	v.mu.Lock()
	pending := slices.Clone(v.purges)
	v.mu.Unlock()
	done := map[*pendingPurge]bool{}
	for _, p := range pending {
		v.mu.Lock()
		candidates, indexed := v.candidates(p)
		v.mu.Unlock()
		if done[p] = indexed; indexed {
			v.purgeCandidates(p, candidates, func(*Summary) {})
		}
	}
	v.update(func() {
		v.setPurges(slices.DeleteFunc(slices.Clone(v.purges), func(p *pendingPurge) bool { return done[p] }))
		if len(v.purges) == 0 && len(pending) > 0 {
			v.note(appendEntry(nil, sweptEntry, "", v.serial))
		}
	})
}

// manyPending is how many purges may be pending before sweeps follow each other at once.
const manyPending = 256

// sweepWhenDue turns pending purges into marks, in a tenth of the time unless there are many.
func (v *volume) sweepWhenDue(ctx context.Context) error {
	for next := time.Now(); ; {
		v.mu.Lock()
		for !v.closing && (len(v.purges) == 0 || v.slow() || time.Now().Before(next) && len(v.purges) < manyPending) {
			v.work.Wait() // for a second at most
		}
		pending := slices.Clone(v.purges)
		v.mu.Unlock()
		began := time.Now()
		if err := v.sweep(ctx, pending, func(*Summary) {}); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			continue
		}
		next = time.Now().Add(9 * time.Since(began))
		v.update(func() {
			v.setPurges(v.purges[len(pending):])
			v.note(appendEntry(nil, sweptEntry, "", pending[len(pending)-1].serial))
		})
	}
}

// sweep marks what any of the purges covers. It fails as eachSegment does.
func (v *volume) sweep(ctx context.Context, purges []*pendingPurge, reached func(*Summary)) error {
	var all purge.Purge // which rules most records out in one look-up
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
			if staleAt, covered := verdict(purges, s, s.first+id(place), &subject); covered {
				if marked[staleAt] = append(marked[staleAt], place); summary.Slice == 0 {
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

// verdict returns the mark that purges call for, if any covers a record.
func verdict(purges []*pendingPurge, s *segment, i id, subject *purge.Subject) (staleAt uint32, covered bool) {
	for _, p := range purges {
		if p.before.follows(s, i) && (!covered || !p.Soft) && p.Covers(subject) {
			if staleAt, covered = p.staleAt(), true; !p.Soft {
				break
			}
		}
	}
	return staleAt, covered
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
			footer, err = v.patiently(func() ([]byte, error) { return s.readFooter(room) })
			buffer = footer
		}
		if err == nil {
			visit(s, func(yield func(int, *Summary) bool) {
				place := 0
				for _, summary := range (&parser{rest: footer}).listed {
					if alive[place] && !yield(place, summary) {
						return
					}
					place++
				}
			})
		}
		v.mu.Lock()
		if s.release(); err != nil && !errors.Is(err, errSlow) && v.index.has(s.first) {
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
