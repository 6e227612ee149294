package cachecore

// A ghost remembers, approximately, the keys that most recently left a segment.
// It is a direct-mapped table, so a key may be forgotten early.
type ghost struct {
	slots []ghostSlot
	clock uint32 // share of the budget that has left, in ghostUnits; it wraps
	carry float64
}

type ghostSlot struct {
	fingerprint uint32 // zero if the slot is free
	leftAt      uint32
}

// ghostUnits is how far a ghost's clock moves while one whole budget leaves.
const ghostUnits = 1 << 16

func fingerprint(hash uint64) uint32 { return uint32(hash>>32) | 1 }

// add notes that a key left, and with it the given share of the budget.
func (g *ghost) add(hash uint64, share float64, entries int) {
	if want := max(int(float64(entries)*ghostDepth*2), 16); want > 2*len(g.slots) || want < len(g.slots)/2 {
		g.slots = make([]ghostSlot, want)
	}
	g.carry += min(share, 1) * ghostUnits
	whole := uint32(g.carry)
	g.carry -= float64(whole)
	g.slots[reduce(hash, len(g.slots))] = ghostSlot{fingerprint(hash), g.clock}
	g.clock += whole
}

// take forgets a key, and reports whether the segment would still hold it had
// it been larger by ghostDepth.
func (g *ghost) take(hash uint64) bool {
	if len(g.slots) == 0 {
		return false
	}
	slot := &g.slots[reduce(hash, len(g.slots))]
	if slot.fingerprint != fingerprint(hash) {
		return false
	}
	slot.fingerprint = 0
	return float64(g.clock-slot.leftAt) <= ghostDepth*ghostUnits
}
