package disk

import (
	"context"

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

// follows reports whether the position comes after a record of a segment.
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

// pendingPurge is a purge of the records before a position.
type pendingPurge struct {
	purge.Purge
	stored string // its form in the journal
	serial uint64
	at     uint32 // in Unix seconds
	before position
}

// staleAt is the mark that the purge leaves: its time if it is soft, and otherwise zero.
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

// postpone makes a purge pending. The caller holds v.mu.
func (v *volume) postpone(asked purge.Purge, before position) {
	stored := encodePurge(&asked)
	if !v.loaded { // No record is added during the loading, so a repeated purge has nothing more to cover.
		if !v.inherited || v.postponed[stored] {
			return
		}
		v.postponed[stored] = true
	}
	v.serial++
	p := &pendingPurge{Purge: asked, stored: stored, serial: v.serial, at: uint32(v.opts.Now().Unix()), before: before}
	v.purges, v.purgeBytes = append(v.purges, p), v.purgeBytes+p.memory()
	v.addToJournal(p.appendTo(nil))
}

const (
	// maxCandidates is how many records a purge by target reads, in place of a sweep.
	maxCandidates = 1024
	// maxSwept is the most bytes of footers that a purge reads before it answers.
	maxSwept = 4 << 20
)

// Purge carries out a prepared purge for the records before a position, and calls reached for
// each response that it covers. On a large disk it does so only for a purge by target, and
// leaves any other pending. The caller must then call Sync.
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

// purgeCandidates reads each candidate, and marks those that the purge covers.
func (v *volume) purgeCandidates(p *pendingPurge, candidates []id, reached func(*Summary)) {
	for _, i := range candidates {
		staleAt := uint32(0) // a record that cannot be read may be covered
		r, err := v.read(i, false)
		if err == nil {
			covered := p.Covers(new(r.Subject()))
			staleAt = p.staleAt()
			if covered && r.Slice == 0 {
				reached(&r.Summary)
			}
			r.Close()
			if !covered {
				continue
			}
		}
		v.mu.Lock()
		v.markOne(i, staleAt)
		v.mu.Unlock()
	}
}

// markFor returns the mark that purges call for, if any covers a record.
func markFor(purges []*pendingPurge, s *segment, i id, subject *purge.Subject) (staleAt uint32, covered bool) {
	for _, p := range purges {
		if p.before.follows(s, i) && (!covered || !p.Soft) && p.Covers(subject) {
			staleAt, covered = p.staleAt(), true
			if !p.Soft {
				break
			}
		}
	}
	return staleAt, covered
}
