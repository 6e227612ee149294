package store

import (
	"runtime"
	"slices"
)

// When most objects of one size leave, those that stay keep their pages from serving
// other sizes. The store then replaces them by copies, which fill the gaps.

// defragmenter decides when objects are moved to fill the gaps. It is guarded by Store.mu.
type defragmenter struct {
	running bool
	least   int64 // the least memory that has been stranded since its last run
}

// defragmentIfDue starts a run once the stranded memory has grown by the slack, and no
// longer fits the budget. The caller holds s.mu.
func (s *Store) defragmentIfDue() {
	d, stranded := &s.defragmenter, s.memory.Stranded()
	d.least = min(d.least, stranded)
	if !d.running && !s.closed && stranded > d.least+slack(s.Budget()) && s.used()+stranded > s.Budget() {
		d.running = true
		s.background.Go(s.defragment)
	}
}

func (s *Store) defragment() {
	// Memory that becomes stranded during a run may be in objects that the run has passed, so it
	// has to count toward the next run.
	var freed int64
	before := s.memory.Stranded()
	for sp := range s.spans() {
		for _, o := range s.within(sp) {
			freed += s.relocate(o)
		}
		runtime.Gosched() // Requests that wait for the store's lock go first.
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.defragmenter = defragmenter{least: max(before-freed, 0)}
	s.defragmentIfDue()
}

// relocate replaces a misplaced object, and returns how much less is stranded for that.
func (s *Store) relocate(listed *Object) (freed int64) {
	o := s.pinListed(listed)
	if !o.misplaced() {
		o.Release()
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.memory.Stranded()
	if s.partition(o).current(o) == o {
		moved := o.moved()
		s.insert(moved, o)
		moved.Release()
	}
	o.Release()
	return before - s.memory.Stranded()
}

func (o *Object) misplaced() bool {
	return o != nil && (o.headMisplaced() || o.Body.Misplaced() || slices.ContainsFunc(o.Encoded, func(e Encoded) bool { return e.Form.misplaced() }))
}

func (o *Object) headMisplaced() bool {
	return o.ownsHead && o.Body.Memory().Misplaced(o.Head.Packed())
}

// moved returns a copy of a pinned object in which nothing is misplaced.
func (o *Object) moved() *Object {
	c := o.Clone()
	c.retryAt.Store(o.retryAt.Load())
	if o.headMisplaced() {
		c.releaseHead()
		c.ownsHead = false
	}
	if o.Body.Misplaced() {
		c.Body.Release()
		c.Body = o.Body.Memory().Copy(o.Body.At(0))
	}
	c.Encoded = slices.Clone(o.Encoded)
	for i, e := range c.Encoded {
		if e.Form.misplaced() {
			c.Encoded[i].Form = e.Form.moved()
			e.Form.Release()
		}
	}
	return c.Compact()
}
