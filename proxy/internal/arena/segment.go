package arena

import (
	"os"
	"unsafe"
)

const (
	segmentSize = 1 << 20
	// regionSegments is how many segments' worth of address space is mapped at a time.
	regionSegments = 32
)

var pageSize = os.Getpagesize()

func addressOf(memory []byte) uintptr { return uintptr(unsafe.Pointer(&memory[0])) }

// mustHaveMemory panics if the system has refused memory, as the runtime would.
func mustHaveMemory(err error) {
	if err != nil {
		panic("arena: out of memory: " + err.Error())
	}
}

// segment is address space for the blocks of one class. A page of it takes memory
// only once it has been written to.
type segment struct {
	memory []byte
	class  *class
	place  int // in class.segments
	size   int // of a block
	blocks int // in use
	free   bitmap

	// pages has, for each page, zero if it takes no memory, and otherwise one more than
	// the number of blocks that lie in it, wholly or in part.
	pages []uint16
	spare int // the pages that take memory and hold no block
}

// sparePage is the value in segment.pages of a page that takes memory and holds no block.
const sparePage = 1

// assign readies an unused segment for blocks of a class.
func (s *segment) assign(c *class, place, size int) *segment {
	s.class, s.place, s.size, s.pages = c, place, size, make([]uint16, segmentSize/pageSize)
	for slot := range segmentSize / size {
		s.free.add(slot)
	}
	return s
}

// count notes in its pages that a block has come (+1) or gone (-1). It returns the
// changes in the number of pages that are occupied, and spare.
func (s *segment) count(offset, delta int) (occupied, spare int) {
	pages := s.pages[offset/pageSize : (offset+s.size-1)/pageSize+1]
	for i, was := range pages {
		pages[i] = uint16(max(int(was), sparePage) + delta)
		switch {
		case was == 0:
			occupied++
		case was == sparePage:
			occupied, spare = occupied+1, spare-1
		case pages[i] == sparePage:
			occupied, spare = occupied-1, spare+1
		}
	}
	s.spare += spare
	return occupied, spare
}

// discardSpare gives the spare pages back to the system, and returns how many.
func (s *segment) discardSpare() (pages int) {
	for first := 0; first < len(s.pages); first++ {
		end := first
		for ; end < len(s.pages) && s.pages[end] == sparePage; end++ {
			s.pages[end] = 0
		}
		if end > first {
			discard(s.memory[first*pageSize : end*pageSize])
		}
		first = end
	}
	pages, s.spare = s.spare, 0
	return pages
}

// space is an arena's address space.
type space struct {
	regions    *regions
	segments   []*segment
	byAddress  map[uintptr]*segment
	unassigned []*segment
}

func newSpace(r *regions) *space { return &space{regions: r, byAddress: map[uintptr]*segment{}} }

func (sp *space) take() *segment {
	if len(sp.unassigned) == 0 {
		sp.grow()
	}
	last := len(sp.unassigned) - 1
	s := sp.unassigned[last]
	sp.unassigned = sp.unassigned[:last]
	return s
}

func (sp *space) give(s *segment) {
	*s = segment{memory: s.memory}
	sp.unassigned = append(sp.unassigned, s)
}

// grow adds segments, each at an address that is a multiple of its size.
func (sp *space) grow() {
	region, err := reserve(regionSegments * segmentSize)
	mustHaveMemory(err)
	*sp.regions = append(*sp.regions, region)
	start := addressOf(region)
	for offset := int(-start % segmentSize); offset+segmentSize <= len(region); offset += segmentSize {
		s := &segment{memory: region[offset : offset+segmentSize]}
		sp.segments, sp.unassigned = append(sp.segments, s), append(sp.unassigned, s)
		sp.byAddress[start+uintptr(offset)] = s
	}
}

// regions is the address space as the system gave it. It has no pointer to its arena, so a
// cleanup can hold it without keeping the arena reachable.
type regions [][]byte

func (r *regions) release() {
	for _, region := range *r {
		unreserve(region)
	}
	*r = nil
}
