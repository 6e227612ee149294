package cachecore

const (
	// The window's share of the budget starts at initialWindow and adapts.
	minWindow, initialWindow, maxWindow = 0.01, 0.15, 0.9
	// windowStep is how many average entries one ghost hit moves the window by.
	windowStep = 3
	// protectedShare is the protected segment's share of what the window leaves.
	protectedShare = 0.5
	// agePeriod is the number of misses per entry after which frequencies halve.
	agePeriod = 10
	// ageCheck is the number of insertions between looks at the count of misses.
	ageCheck = 8
	// maxMoves bounds how many entries one step moves between or within segments.
	maxMoves = 64
)

type segment uint8

// New entries wait in the window. Those admitted to the main space start on
// probation, and a hit there earns them protection.
const (
	window segment = iota
	probation
	protected
	segments
)

// policy decides which entries stay. Readers only count hits on an entry; the
// policy acts on them when the entry reaches the old end of its segment, as
// CLOCK does. A resident entry carries its own frequency: it starts from the
// sketch's estimate and returns to the sketch when the entry leaves.
type policy[K comparable, V any] struct {
	queues  [segments]queue[K, V]
	sketch  *sketch
	evicted func(e *entry[K, V], refused bool) // told of each entry the policy drops

	capacity int64   // the bound on bytes; negative if more than all is reserved
	basis    int64   // the bytes that the segments divide; it follows only large changes of capacity
	share    float64 // the window's part of basis
	added    uint64  // calls of age, one for each newcomer that is added or refused

	// population sizes the sketch and the ghosts. It is the number of entries,
	// but follows evictions only as frequencies age, so that a brief squeeze on
	// capacity costs no history.
	population int

	refused   ghost // keys that a larger window would have kept
	displaced ghost // keys that a larger main space would have kept
}

func (p *policy[K, V]) init(capacity int64, s *sketch, evicted func(*entry[K, V], bool)) {
	*p = policy[K, V]{sketch: s, evicted: evicted, capacity: capacity, basis: capacity, share: initialWindow}
	p.setPopulation(0)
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
func (p *policy[K, V]) slack() int64       { return p.windowLimit() / 2 }
func (p *policy[K, V]) mainLimit() int64   { return p.basis - p.windowLimit() }
func (p *policy[K, V]) mainRoom() int64    { return p.mainLimit() - p.mainBytes() }

// setCapacity lets the window absorb changes up to its slack. If the main space shrank
// and grew with every change, new entries would fill the gap without a contest.
func (p *policy[K, V]) setCapacity(n int64) {
	p.capacity = n
	n = max(n, 0)
	if max(n-p.basis, p.basis-n) > p.slack() {
		p.basis = n
	}
}

func (p *policy[K, V]) setPopulation(n int) {
	p.population = n
	p.sketch.fit(n)
	p.refused.fit(n)
	p.displaced.fit(n)
}

// add makes room for a new entry no larger than capacity and links it, or
// refuses it. misses returns the number of misses so far.
func (p *policy[K, V]) add(e *entry[K, V], misses func() uint64) bool {
	p.age(misses)
	p.adapt(e.hash)
	p.loadFrequency(e)
	switch {
	case e.size <= p.windowLimit():
		p.makeRoom(e.size, nil)
		p.link(e, window)
		p.spill()
	case e.size <= p.room() || p.contest(e, e.size-p.room(), nil):
		p.link(e, probation)
	default:
		p.remember(&p.refused, e)
		return false
	}
	if n := p.entries(); n > p.population {
		p.setPopulation(n)
	}
	return true
}

// admits reports whether a new entry deserves room that is reserved for it ahead
// of add. Such room comes from the window only up to its slack; a larger entry
// has to outrank what it would evict. A refusal here has the same effect on the
// policy as a refusal by add.
func (p *policy[K, V]) admits(e *entry[K, V], misses func() uint64) bool {
	p.loadFrequency(e)
	if e.size <= max(p.room(), p.slack()) || p.rehearse(e, e.size-p.room()) {
		return true
	}
	p.age(misses)
	p.adapt(e.hash)
	p.remember(&p.refused, e)
	return false
}

// replace gives e, no larger than capacity, the place and history of old.
func (p *policy[K, V]) replace(old, e *entry[K, V]) {
	p.makeRoom(e.size-old.size, old)
	e.segment = old.segment
	e.hits.Store(old.hits.Load())
	e.history.Store(old.history.Load())
	q, at := &p.queues[old.segment], old.older
	q.remove(old)
	q.insertAfter(at, e)
}

// remove unlinks an entry that leaves for a reason other than eviction.
func (p *policy[K, V]) remove(e *entry[K, V]) {
	p.unlink(e)
	p.saveFrequency(e)
	p.setPopulation(p.population - 1)
}

// clear lets go of all entries and returns them.
func (p *policy[K, V]) clear() (cleared [segments]queue[K, V]) {
	cleared, p.queues = p.queues, cleared
	p.setPopulation(0)
	return cleared
}

// age keeps frequencies recent. Time is measured in misses, because a cache
// that only hits has nothing to learn.
func (p *policy[K, V]) age(misses func() uint64) {
	p.added++
	if p.added%ageCheck == 0 && p.sketch.age(max(misses(), p.added), agePeriod*uint64(max(p.population, 16))) {
		p.setPopulation(p.entries())
	}
	p.sketch.sweep()
}

// adapt grows whichever side would have kept a returning key. The window
// settles where one more byte is worth as much on either side.
func (p *policy[K, V]) adapt(hash uint64) {
	step := windowStep / float64(max(p.population, 64))
	if p.refused.take(hash) {
		p.share = min(p.share+step, maxWindow)
	}
	if p.displaced.take(hash) {
		// A cache of few entries keeps a window that an average one fits in.
		floor := min(max(1.5/float64(p.population+1), minWindow), initialWindow)
		p.share = max(p.share-step, floor)
		p.setCapacity(p.capacity) // a smaller window absorbs less
	}
}

// spill moves the window's excess to the main space while that has room.
func (p *policy[K, V]) spill() {
	q := &p.queues[window]
	for i := 0; i < maxMoves && q.bytes > p.windowLimit() && q.oldest.size <= p.mainRoom(); i++ {
		p.move(q.oldest, probation)
	}
}

func (p *policy[K, V]) link(e *entry[K, V], to segment) {
	e.segment = to
	p.queues[to].push(e)
}

func (p *policy[K, V]) unlink(e *entry[K, V]) { p.queues[e.segment].remove(e) }

func (p *policy[K, V]) move(e *entry[K, V], to segment) {
	p.unlink(e)
	p.link(e, to)
}

func (p *policy[K, V]) loadFrequency(e *entry[K, V]) {
	e.setFrequency(max(p.sketch.estimate(e.hash), 1), p.sketch.epoch.Load())
}

func (p *policy[K, V]) saveFrequency(e *entry[K, V]) {
	p.sketch.raise(e.hash, e.frequency(p.sketch.epoch.Load()))
}

func (p *policy[K, V]) remember(g *ghost, e *entry[K, V]) {
	g.add(e.hash, float64(e.size)/float64(max(p.basis, 1)))
}
