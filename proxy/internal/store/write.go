package store

import (
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Turn keeps a write in order with those of other fetches, by a lock of the caller's. The store
// does its waiting for the disk outside the turn.
type Turn interface {
	// Begin starts the turn, and reports whether the write is still to be made. End always follows.
	Begin() bool
	// End ends the turn, and is told whether a response has been stored in it.
	End(stored bool)
}

// Put stores o in place of the same variant, unless a purge after since covers it. It returns why
// o was not stored, or None. No restart can bring back what o has replaced. The caller keeps its
// pin, and puts no object twice. turn may be nil.
func (s *Store) Put(o *Object, since purge.Position, turn Turn) (obstacle vocab.Reason) {
	s.makeWayFor(o)
	if turn != nil {
		obstacle = vocab.Overtaken
		subject := o.Subject()
		if since.Advance(&subject) { // This leaves little of the log to be read during the turn.
			obstacle = vocab.Purged
		}
		defer func() { turn.End(obstacle == vocab.None) }()
		if !turn.Begin() {
			return obstacle
		}
	}
	return s.unlessPurged(o, since, func() vocab.Reason { return s.write(o) })
}

// write offers o to both tiers. The caller holds s.mu.
func (s *Store) write(o *Object) vocab.Reason {
	onDisk := s.disk != nil && o.Kind == Good && s.replaceOnDisk(o)
	obstacle := s.replace(o)
	if onDisk {
		return vocab.None
	}
	return obstacle
}

// unlessPurged calls write with s.mu held, if no purge after since covers o.
func (s *Store) unlessPurged(o *Object, since purge.Position, write func() vocab.Reason) vocab.Reason {
	// The log is read without the lock. Records that arrive meanwhile are read under
	// it, unless one needs a pattern to be run: then the lock is given up again.
	subject := o.Subject()
	for {
		if since.Advance(&subject) {
			return vocab.Purged
		}
		quick := subject.WithoutPatterns()
		s.mu.Lock()
		if !since.Advance(&quick) {
			break
		}
		s.mu.Unlock()
	}
	defer s.mu.Unlock()
	if o.Left(s.opts.Now()) <= 0 {
		return vocab.Expired
	}
	return write()
}

// replace stores o as the newest variant of its key.
func (s *Store) replace(o *Object) vocab.Reason {
	p := s.partition(o)
	var room [4]*Object
	others := p.variantsOf(room[:0], o.Key)
	p.countNewVary(o, others)
	stored := s.insert(o, nil)
	// Even a response that is refused shows those that it supersedes to be outdated.
	for _, old := range others {
		if o.supersedes(old) && !o.sameVariant(old) {
			s.delete(old)
		}
	}
	if !stored {
		return vocab.NotAdmitted
	}
	if len(others) >= MaxVariants {
		if variants := p.variantsOf(nil, o.Key); len(variants) > MaxVariants {
			s.delete(variantToEvict(variants[1:]))
		}
	}
	return vocab.None
}

// Restore is Put for an object from a snapshot. It displaces nothing: neither a
// newer response under its key, nor the hotter ones that were loaded before it.
func (s *Store) Restore(o *Object, since purge.Position) bool {
	others := s.used() - o.Body.InFlight()
	return others+o.charge() <= s.Budget() && s.unlessPurged(o, since, func() vocab.Reason {
		if s.findOnDisk(o).Found() || !s.insertAmongNewer(o) {
			return vocab.NotAdmitted
		}
		s.offerToDisk(o, true)
		return vocab.None
	}) == vocab.None
}

// insertAmongNewer is insert for an object that was stored earlier, unless one has taken its
// place. Variants are kept in order of age. The caller holds s.mu.
func (s *Store) insertAmongNewer(o *Object) bool {
	var room [4]*Object
	var newer *Object
	variants := s.good.variantsOf(room[:0], o.Key)
	for _, other := range variants {
		if other.Born > o.Born {
			newer = other
		}
	}
	return len(variants) < MaxVariants && !slices.ContainsFunc(variants, o.supersedes) && s.insert(o, newer)
}

// insert offers o to the policy, which drops any older copy of the same variant,
// and reports whether it was taken. It is linked first, so that a look-up always finds one
// of the two. Its place among the variants is just after behind, or first if that is nil.
func (s *Store) insert(o, behind *Object) bool {
	defer s.balance()
	p, left := s.partition(o), o.Left(s.opts.Now())
	if left <= 0 || s.closed {
		p.policy.Delete(p.idOf(o))
		return false
	}
	o.superseded = behind != nil && behind.superseded && behind.sameVariant(o)
	s.link(o, behind)
	s.balance() // a body that was in flight is about to be charged as stored
	stored := p.policy.Set(p.idOf(o), o, o.charge(), left)
	if !stored {
		s.unlink(o)
	}
	return stored
}

func (s *Store) delete(o *Object) {
	p := s.partition(o)
	p.policy.Delete(p.idOf(o))
	s.balance()
}

// link and unlink are the only places where the directory, the indexes and the
// count of entries change.
func (s *Store) link(o, behind *Object) {
	p := s.partition(o)
	p.add(o.Pin(), p.hash(o.Key), behind)
	s.count(o, +1)
	subject := o.Subject()
	s.targets.Add(o, &o.target, &subject)
	s.order.add(o, subject.Forwarded())
	if o.Tags != "" { // an Extra without tags may be shared, and must not be written to
		o.postings = s.tags.Add(o, o.Tags)
	}
}

func (s *Store) unlink(o *Object) {
	defer o.Release()
	if o.Kind == Slice {
		o.Slices.remove(o)
		return
	}
	p := s.partition(o)
	p.remove(o, p.hash(o.Key))
	s.count(o, -1)
	subject := o.Subject()
	s.targets.Remove(&o.target, &subject)
	s.order.remove(o, subject.Forwarded())
	s.tags.Remove(o.Tags, o.postings)
}

// count notes that an object has come (+1) or gone (-1).
func (s *Store) count(o *Object, delta int) {
	if o.Kind.Served() {
		s.entries += int64(delta)
	}
	if o.Slices != nil {
		s.countHead(o.Slices, delta)
	}
	o.Body.CountStored(delta)
	for _, e := range o.Encoded {
		if e.Form != nil {
			e.Form.Body.CountStored(delta)
		}
	}
}
