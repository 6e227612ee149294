package engine

// putTurn is the store.Turn in which a fill stores a response. A fill that has the fleet's lease
// shares its response in the same turn, so that the fleet too never gets an older after a newer.
type putTurn struct{ fill *fill }

func (t putTurn) Begin() bool {
	f := t.fill
	if !f.ticket.BeginPut(&f.selector) {
		return false
	}
	f.tellFleet(f.whole)
	return true
}

func (t putTurn) End(stored bool) { t.fill.ticket.End(stored) }

// removeTurn is the store.Turn in which a fill removes the response that its own has outdated.
type removeTurn struct{ fill *fill }

func (t removeTurn) Begin() bool { return t.fill.ticket.BeginRemove(&t.fill.selector) }

func (t removeTurn) End(stored bool) { t.fill.ticket.End(stored) }
