package store

// inFlightShare divides the budget into the part that bodies in flight may push out of a full cache.
const inFlightShare = 4

// slack is how much memory may wait for reuse outside the budget, and again how much
// may lie stranded between objects.
func slack(budget int64) int64 { return min(max(budget/128, 256<<10), 16<<20) }

// logSize is the memory that the purge log may take, beside the budget.
func logSize(budget int64) int { return int(min(max(budget/64, 128<<10), 4<<20)) }

// Budget is the memory that the store keeps within at present.
func (s *Store) Budget() int64 { return s.opts.Budget - s.withheld.Load() }

// SetBudget changes the Budget, up to the one that the store was made with, and evicts what no
// longer fits.
func (s *Store) SetBudget(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	withheld := max(s.opts.Budget-bytes, 0)
	s.withheld.Store(withheld)
	s.notes.policy.Reserve(withheld / notesShare)
	s.balance()
}

// Admits reports whether o, which has no body yet, would be stored with a body of
// some size. It evicts nothing.
func (s *Store) Admits(o *Object, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	p := s.partition(o)
	admitted := o.Kind == Good && s.diskHasRoom() || p.policy.Admits(p.idOf(o), o.charge()+size) || s.diskAdmits(o, 0)
	if !admitted { // Put counts the request for a new Vary, but a refused object never comes to Put.
		p.countNewVary(o, p.variantsOf(nil, o.Key))
	}
	return admitted
}

// budget is the store as bodies in flight see it.
type budget struct{ store *Store }

// Affords lets bodies in flight take any free memory, or else their share of the
// cache. Each must leave as much room as it takes, so that large bodies never shut
// out smaller ones. One that is alone in flight always has room for the object limit.
func (b budget) Affords(size, more int64) bool {
	s := b.store
	promised := s.memory.Promised() + more
	room := max(s.Budget()-s.bytes(), s.Budget()/inFlightShare)
	return promised+size <= room || promised <= size && size <= min(s.opts.MaxObject, s.Budget())+s.opts.ChunkSize
}

// Balance implements body.Budget.
func (b budget) Balance() {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.store.balance()
}

// balance has the good responses leave room for notes, bodies in flight and the disk's index.
// Evicting a body that is being read puts it in flight, hence the loop.
func (s *Store) balance() {
	s.defragmentIfDue()
	for {
		outside := s.memory.InFlight() + s.notes.policy.Bytes() + s.diskIndex() + s.withheld.Load()
		if outside == s.reserved {
			return
		}
		s.reserved = outside
		s.good.policy.Reserve(outside)
	}
}

// used is all that counts against the budget: what is stored, and the bodies in flight.
func (s *Store) used() int64 { return s.bytes() + s.memory.InFlight() }

// bytes is the memory of what is stored, with the disk's index.
func (s *Store) bytes() int64 { return s.good.policy.Bytes() + s.notes.policy.Bytes() + s.diskIndex() }
