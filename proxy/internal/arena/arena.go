// Package arena is memory that the garbage collector does not manage, for the bytes
// of responses. A cache replaces those all the time, and the collector would need
// both time and spare memory to find out what the cache already knows.
//
// Each size class has segments of address space to itself, and hands out its lowest
// free block. Pages that hold no block go back to the system, which is how memory
// that one size has freed serves another.
package arena

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Options configure an Arena.
type Options struct {
	Spare  int64 // bytes of empty pages that are kept for reuse
	Poison bool  // overwrite freed blocks, so that a late reader fails a test
}

// Poison is what freed blocks are overwritten with. It is not valid anywhere in UTF-8.
const Poison = 0xFE

// Arena hands out blocks of bytes. It is safe for concurrent use. Once it is closed, it must
// stay reachable while any of its blocks is used.
type Arena struct {
	opts Options

	// These are written under mu, and may be read without it.
	used     atomic.Int64 // bytes of blocks
	occupied atomic.Int64 // bytes of pages that hold a part of a block
	spare    atomic.Int64 // bytes of other pages that the system has not been given back

	mu      sync.Mutex
	classes [classCount]class
	space   *space
	closed  bool
	shared  map[*byte]int // the references to a block beside its first
	hand    int           // the segment that trim looks at next
}

// New returns an Arena that holds no memory yet.
func New(opts Options) *Arena {
	return &Arena{opts: opts, space: newSpace(new(regions)), shared: map[*byte]int{}}
}

// Close gives the spare pages back to the system, and the address space too as soon as no
// block is in use. Blocks stay valid until they are freed, and Alloc still works.
func (a *Arena) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return
	}
	a.closed, a.opts.Spare = true, 0
	runtime.AddCleanup(a, (*regions).release, a.space.regions) // in case a block is never freed
	a.giveBack()
}

// giveBack returns to the system what the arena has no need of.
func (a *Arena) giveBack() {
	switch {
	case a.closed && a.used.Load() == 0:
		a.space.regions.release()
		a.space, a.classes = newSpace(a.space.regions), [classCount]class{}
		a.spare.Store(0)
	case a.spare.Load() > a.opts.Spare:
		a.trim()
	}
}

// Alloc returns a block of n bytes with one reference. Its content is arbitrary.
func (a *Arena) Alloc(n int) []byte {
	if !manages(n) {
		return make([]byte, n)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	s, offset := a.classes[classOf(n)].take(int(Size(n)), a.space)
	a.count(s, offset, +1)
	return s.memory[offset : offset+n : offset+n]
}

// Retain adds a reference to a block.
func (a *Arena) Retain(block []byte) {
	if !manages(len(block)) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.locate(block)
	a.shared[&block[0]]++
}

// Free ends a reference to a block. After the last, its memory is reused.
func (a *Arena) Free(block []byte) {
	if !manages(len(block)) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	switch more := a.shared[&block[0]]; {
	case more > 1:
		a.shared[&block[0]]--
		return
	case more == 1:
		delete(a.shared, &block[0])
		return
	}
	s, offset := a.locate(block)
	if a.opts.Poison {
		for i := range block {
			block[i] = Poison
		}
	}
	a.count(s, offset, -1)
	a.classes[classOf(len(block))].give(s, offset)
	a.giveBack()
}

// locate finds a block that is in use.
func (a *Arena) locate(block []byte) (s *segment, offset int) {
	address := addressOf(block)
	s, offset = a.space.byAddress[address&^(segmentSize-1)], int(address%segmentSize)
	if s == nil || s.class != &a.classes[classOf(len(block))] || offset%s.size != 0 || s.free.has(offset/s.size) {
		panic("arena: a block was used after its last reference had ended")
	}
	return s, offset
}

// count notes that a block has come (+1) or gone (-1).
func (a *Arena) count(s *segment, offset, delta int) {
	occupied, spare := s.count(offset, delta)
	if occupied+spare > 0 { // the block lies in a page that had no memory
		mustHaveMemory(commit(s.memory[offset : offset+s.size]))
	}
	a.used.Add(int64(delta * s.size))
	if occupied != 0 {
		a.occupied.Add(int64(occupied * pageSize))
		a.spare.Add(int64(spare * pageSize))
	}
}

// trim gives a quarter of the spare pages back to the system, so that its calls come in batches.
func (a *Arena) trim() {
	for all := a.space.segments; a.spare.Load() > a.opts.Spare*3/4; {
		a.hand = (a.hand + 1) % len(all)
		if s := all[a.hand]; s.spare > 0 {
			a.spare.Add(-int64(s.discardSpare() * pageSize))
			s.class.shrink(a.space)
		}
	}
}

// Misplaced reports whether a block lies where its class would have none, if that had
// no gaps. A copy of it fills a gap, and may leave its page empty.
func (a *Arena) Misplaced(block []byte) bool {
	if !manages(len(block)) {
		return false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	s, offset := a.locate(block)
	return s.place*(segmentSize/s.size)+offset/s.size >= s.class.blocks
}

// Used is the memory of all blocks.
func (a *Arena) Used() int64 { return a.used.Load() }

// Stranded is the memory between blocks that cannot go back to the system.
func (a *Arena) Stranded() int64 { return a.occupied.Load() - a.used.Load() }

// Resident is all the memory that the arena has from the system.
func (a *Arena) Resident() int64 { return a.occupied.Load() + a.spare.Load() }

// Reserved is the address space that the arena has from the system.
func (a *Arena) Reserved() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return int64(len(*a.space.regions)) * regionSegments * segmentSize
}
