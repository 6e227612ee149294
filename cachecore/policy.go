package cachecore

// tunable
const (
	ghostDepth     = 0.125
	initialWindow  = 0.15
	minWindow      = 0.01
	maxWindow      = 0.8
	windowStep     = 1.0
	protectedShare = 0.8
	victimSample   = 8
	sizeKnee       = 4.0
	maxChances     = 64
)

type segment uint8

const (
	window segment = iota
	probation
	protected
	segments
)

// A scale values entries.
type scale struct {
	epoch   uint32
	perByte float64
}

func newScale(epoch uint32, entries int, bytes int64) scale {
	return scale{epoch, float64(entries) / (sizeKnee * float64(max(bytes, 1)))}
}

func (s scale) density(frequency uint32, size int64) float64 {
	return float64(frequency) * (1/float64(max(size, 1)) + s.perByte)
}

// policy decides what stays. All of it is guarded by Cache.mu.
type policy[K comparable, V any] struct {
	queues   [segments]queue[K, V]
	sketch   *sketch
	evicted  func(e *entry[K, V], refused bool)
	capacity int64
	basis    int64
	share    float64
	added    uint64

	refused, displaced ghost
}

func (p *policy[K, V]) init(capacity int64, s *sketch, evicted func(*entry[K, V], bool)) {
	*p = policy[K, V]{sketch: s, evicted: evicted, capacity: capacity, basis: capacity, share: initialWindow}
}

func (p *policy[K, V]) entries() int {
	return p.queues[window].len + p.queues[probation].len + p.queues[protected].len
}
func (p *policy[K, V]) mainBytes() int64 {
	return p.queues[probation].bytes + p.queues[protected].bytes
}
func (p *policy[K, V]) bytes() int64       { return p.queues[window].bytes + p.mainBytes() }
func (p *policy[K, V]) room() int64        { return p.capacity - p.bytes() }
func (p *policy[K, V]) windowLimit() int64 { return int64(p.share * float64(p.basis)) }
func (p *policy[K, V]) mainRoom() int64    { return p.basis - p.windowLimit() - p.mainBytes() }

func (p *policy[K, V]) setCapacity(n int64) {
	p.capacity = n
	if n = max(n, 0); max(n-p.basis, p.basis-n) > p.windowLimit()/2 {
		p.basis = n
	}
}

func (p *policy[K, V]) link(e *entry[K, V], to segment) {
	e.segment = to
	p.queues[to].push(e)
}

func (p *policy[K, V]) move(e *entry[K, V], to segment) {
	p.queues[e.segment].remove(e)
	p.link(e, to)
}

func (p *policy[K, V]) add(e *entry[K, V], misses func() uint64) bool {
	p.maintain(misses)
	p.adapt(e.hash)
	e.setFrequency(max(p.sketch.estimate(e.hash), 1), p.sketch.epoch.Load())
	if e.size > p.windowLimit() {
		if short := e.size - p.room(); short > 0 && !p.contest(e, short, nil) {
			p.haunt(&p.refused, e)
			return false
		}
		p.link(e, probation)
		return true
	}
	p.makeRoom(e.size, nil)
	p.link(e, window)
	for range maxChances {
		oldest := p.queues[window].oldest
		if p.queues[window].bytes <= p.windowLimit() || oldest.size > p.mainRoom() {
			break
		}
		p.move(oldest, probation)
	}
	return true
}

func (p *policy[K, V]) maintain(misses func() uint64) {
	if p.added++; p.added%8 == 0 {
		p.sketch.fit(p.entries())
		p.sketch.age(max(misses(), p.added), uint64(max(p.entries(), 16))*agePeriod)
	}
	p.sketch.sweep()
}

func (p *policy[K, V]) adapt(hash uint64) {
	step := windowStep / float64(max(p.entries(), 64))
	if p.refused.take(hash) {
		p.share = min(p.share+step, maxWindow)
	}
	if p.displaced.take(hash) {
		p.share = max(p.share-step, minWindow)
	}
}

func (p *policy[K, V]) replace(old, e *entry[K, V]) {
	p.makeRoom(e.size-old.size, old)
	e.segment = old.segment
	e.hits.Store(old.hits.Load())
	e.history.Store(old.history.Load())
	q, at := &p.queues[old.segment], old.older
	q.remove(old)
	q.insertAfter(at, e)
}

func (p *policy[K, V]) remove(e *entry[K, V]) {
	p.queues[e.segment].remove(e)
	p.sketch.raise(e.hash, e.frequency(p.sketch.epoch.Load()))
}

func (p *policy[K, V]) haunt(g *ghost, e *entry[K, V]) {
	g.add(e.hash, float64(e.size)/float64(max(p.basis, 1)), p.entries())
}

func (p *policy[K, V]) drop(e *entry[K, V], refused bool) {
	p.sketch.raise(e.hash, e.frequency(p.sketch.epoch.Load()))
	if e.segment == window {
		p.haunt(&p.refused, e)
	} else {
		p.haunt(&p.displaced, e)
	}
	p.evicted(e, refused)
}

func (p *policy[K, V]) scale() scale { return newScale(p.sketch.epoch.Load(), p.entries(), p.bytes()) }

func (p *policy[K, V]) makeRoom(need int64, keep *entry[K, V]) {
	for p.room() < need && p.entries() > 0 {
		var e *entry[K, V]
		if p.mainRoom() >= 0 {
			e = p.candidate(keep)
		}
		if e == nil {
			e = p.victim(p.scale(), keep)
			p.queues[e.segment].remove(e)
			p.drop(e, false)
			continue
		}
		p.queues[window].remove(e)
		if short := e.size - p.mainRoom(); short <= 0 || p.contest(e, short, keep) {
			p.link(e, probation)
		} else {
			p.drop(e, true)
		}
	}
}

func (p *policy[K, V]) candidate(keep *entry[K, V]) *entry[K, V] {
	q, epoch := &p.queues[window], p.sketch.epoch.Load()
	for range maxChances {
		if q.oldest == nil || !q.oldest.settle(epoch) {
			break
		}
		p.move(q.oldest, window)
	}
	return q.oldestBut(keep)
}

func (q *queue[K, V]) oldestBut(keep *entry[K, V]) *entry[K, V] {
	if keep != nil && q.oldest == keep {
		return keep.newer
	}
	return q.oldest
}

func (p *policy[K, V]) contest(e *entry[K, V], need int64, keep *entry[K, V]) bool {
	s := p.scale()
	density := s.density(e.frequency(s.epoch), e.size)
	var victims queue[K, V]
	worth, won := 0.0, true
	for won && victims.bytes < need {
		v := p.victim(s, keep)
		if v == nil {
			won = false
			break
		}
		p.queues[v.segment].remove(v)
		victims.push(v)
		worth += s.density(v.frequency(s.epoch), v.size) * float64(v.size)
		won = worth < density*float64(max(need, victims.bytes))
	}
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

func (p *policy[K, V]) victim(s scale, keep *entry[K, V]) *entry[K, V] {
	p.demote(s.epoch)
	var worst *entry[K, V]
	var least float64
	e := p.queues[probation].oldest
	for seen, chances := 0, maxChances; e != nil && seen < victimSample; {
		next := e.newer
		switch {
		case e == keep:
		case chances > 0 && e.settle(s.epoch):
			chances--
			p.move(e, protected)
		default:
			seen++
			if d := s.density(e.frequency(s.epoch), e.size); worst == nil || d < least {
				worst, least = e, d
			}
		}
		e = next
	}
	if worst == nil {
		worst = p.queues[protected].oldestBut(keep)
	}
	if worst == nil {
		worst = p.queues[window].oldestBut(keep)
	}
	return worst
}

func (p *policy[K, V]) demote(epoch uint32) {
	q := &p.queues[protected]
	limit := int64(protectedShare * float64(p.basis-p.windowLimit()))
	for i := 0; i < maxChances && q.bytes > limit; i++ {
		if q.oldest.settle(epoch) {
			p.move(q.oldest, protected)
		} else {
			p.move(q.oldest, probation)
		}
	}
}
