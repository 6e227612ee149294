package cachecore

const (
	// victimSample is how many entries on probation are compared to find a victim.
	victimSample = 8
	// sizeKnee is the size, in average entries, at which a miss costs as much
	// for its bytes as for being a miss. Higher favours hits; lower, bytes hit.
	sizeKnee = 2
	// saturatedCount is what a frequency of maxCount stands for, the true one
	// being unknown. At this value a saturated entry of any size outranks an
	// unsaturated one of average size.
	saturatedCount = maxCount * (sizeKnee + 1)
)

// A scale weighs entries against each other at one moment.
type scale struct {
	epoch    uint32
	byteCost float64 // the cost of missing one byte, where the miss itself costs 1
}

func newScale(epoch uint32, entries int, bytes int64) scale {
	return scale{epoch, float64(entries) / (sizeKnee * float64(max(bytes, 1)))}
}

// density is the cost of the misses that an entry saves, per byte it takes.
func (s scale) density(frequency uint32, size int64) float64 {
	if frequency == maxCount {
		frequency = saturatedCount
	}
	return float64(frequency) * (1/float64(max(size, 1)) + s.byteCost)
}

func (p *policy[K, V]) scale() scale { return newScale(p.sketch.epoch.Load(), p.entries(), p.bytes()) }

// makeRoom evicts until need bytes are free or the cache is empty. Here and
// below, keep is nil or an entry that must stay, and need leaves room for it.
func (p *policy[K, V]) makeRoom(need int64, keep *entry[K, V]) {
	for p.room() < need && p.entries() > 0 {
		if e := p.candidate(keep); e != nil {
			p.admit(e, keep)
			continue
		}
		e := p.victim(p.scale(), keep)
		p.unlink(e)
		p.drop(e, false)
	}
}

// candidate returns the entry next to leave the window, or nil if room has to
// come from the main space.
func (p *policy[K, V]) candidate(keep *entry[K, V]) *entry[K, V] {
	if p.mainRoom() < 0 {
		return nil
	}
	q, epoch := &p.queues[window], p.sketch.epoch.Load()
	for i := 0; i < maxMoves && q.len > 0 && q.oldest.foldHits(epoch); i++ {
		p.move(q.oldest, window)
	}
	return q.oldestBut(keep)
}

// admit moves e from the window to the main space, or drops it.
func (p *policy[K, V]) admit(e, keep *entry[K, V]) {
	p.unlink(e)
	if short := e.size - p.mainRoom(); short <= 0 || p.contest(e, short, keep) {
		p.link(e, probation)
	} else {
		p.drop(e, true)
	}
}

// contest frees need bytes for the unlinked entry e, if e is denser than all the
// victims together that would have to go. Otherwise it evicts nothing.
func (p *policy[K, V]) contest(e *entry[K, V], need int64, keep *entry[K, V]) (won bool) {
	victims, won := p.challenge(e, need, keep)
	for v := victims.oldest; v != nil; v = victims.oldest {
		victims.remove(v)
		if won {
			p.drop(v, false)
		} else {
			p.link(v, v.segment)
		}
	}
	return won
}

// rehearse returns the result that contest would, and evicts nothing. Victims
// that e has beaten go to the old end of their segments, to be evicted first.
func (p *policy[K, V]) rehearse(e *entry[K, V], need int64) (won bool) {
	victims, won := p.challenge(e, need, nil)
	for v := victims.newest; v != nil; v = victims.newest {
		victims.remove(v)
		if won {
			p.queues[v.segment].insertAfter(nil, v)
		} else {
			p.link(v, v.segment)
		}
	}
	return won
}

// challenge unlinks victims until they take need bytes or outrank e.
func (p *policy[K, V]) challenge(e *entry[K, V], need int64, keep *entry[K, V]) (victims queue[K, V], won bool) {
	s := p.scale()
	density := s.density(e.frequency(s.epoch), e.size)
	var worth float64
	for won = true; won && victims.bytes < need; {
		v := p.victim(s, keep)
		if v == nil {
			return victims, false
		}
		p.unlink(v)
		victims.push(v)
		worth += s.density(v.frequency(s.epoch), v.size) * float64(v.size)
		// A tie goes to the residents, so that a loop cannot flush them.
		won = worth < density*float64(max(need, victims.bytes))
	}
	return victims, won
}

// victim returns the least dense of the next few entries on probation, like a
// hand that sweeps the segment and promotes the entries it finds hit. Failing
// that it returns any old entry, or nil if there is none.
func (p *policy[K, V]) victim(s scale, keep *entry[K, V]) (worst *entry[K, V]) {
	p.demote(s.epoch)
	q := &p.queues[probation]
	var least float64
	for left, seen := min(q.len, maxMoves), 0; left > 0 && seen < victimSample; left-- {
		e := q.oldest
		// If no victim has been found, the last entry in reach counts even though it was hit.
		if e.foldHits(s.epoch) && (left > 1 || worst != nil) {
			p.move(e, protected)
			continue
		}
		p.move(e, probation)
		seen++
		if d := s.density(e.frequency(s.epoch), e.size); e != keep && (worst == nil || d < least) {
			worst, least = e, d
		}
	}
	for _, from := range [...]segment{probation, protected, window} {
		if worst == nil {
			worst = p.queues[from].oldestBut(keep)
		}
	}
	return worst
}

// demote returns the protected segment's excess to probation, sparing entries
// that were hit.
func (p *policy[K, V]) demote(epoch uint32) {
	q, limit := &p.queues[protected], int64(protectedShare*float64(p.mainLimit()))
	for i := 0; i < maxMoves && q.bytes > limit; i++ {
		if q.oldest.foldHits(epoch) {
			p.move(q.oldest, protected)
		} else {
			p.move(q.oldest, probation)
		}
	}
}

// drop evicts an unlinked entry.
func (p *policy[K, V]) drop(e *entry[K, V], refused bool) {
	p.saveFrequency(e)
	if e.segment == window {
		p.remember(&p.refused, e)
	} else {
		p.remember(&p.displaced, e)
	}
	p.evicted(e, refused)
}
