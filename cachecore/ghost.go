package cachecore

const (
	// ghostDepth is how far a ghost looks back, as a share of the budget.
	ghostDepth = 0.25
	// ghostUnits is how far a ghost's clock moves while one whole budget leaves.
	ghostUnits = 1 << 16

	minGhostSlots = 32
)

// A ghost remembers the keys that most recently left a part of the cache. It
// is a direct-mapped table, so it may forget a key early.
type ghost struct {
	slots []ghostSlot
	clock uint32  // how much has left, in ghostUnits; it wraps
	carry float64 // the fraction of a unit not yet on the clock
}

type ghostSlot struct {
	fingerprint uint32 // zero if the slot is free
	leftAt      uint32
}

func fingerprint(hash uint64) uint32 { return uint32(hash>>32) | 1 }

// fit sizes the ghost for a cache of so many entries. A new size starts afresh.
func (g *ghost) fit(entries int) {
	want := max(int(2*ghostDepth*float64(entries)), minGhostSlots)
	if want > len(g.slots)*3/2 || want < len(g.slots)/2 {
		g.slots = make([]ghostSlot, want)
	}
}

// add notes that a key left, and with it the given share of the budget.
func (g *ghost) add(hash uint64, share float64) {
	g.slots[reduce(hash, len(g.slots))] = ghostSlot{fingerprint(hash), g.clock}
	g.carry += min(share, 1) * ghostUnits
	whole := uint32(g.carry)
	g.carry -= float64(whole)
	g.clock += whole
}

// take forgets a key, and reports whether it left within the last ghostDepth.
func (g *ghost) take(hash uint64) bool {
	slot := &g.slots[reduce(hash, len(g.slots))]
	if slot.fingerprint != fingerprint(hash) {
		return false
	}
	slot.fingerprint = 0
	return g.clock-slot.leftAt <= ghostDepth*ghostUnits
}
