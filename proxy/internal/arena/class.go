package arena

import "math/bits"

const (
	// maxBlock is the largest block. Anything larger is left to the collector.
	maxBlock = 64 << 10
	// Classes are 16 bytes apart up to 256, and then there are eight to each doubling.
	minStepBits, classesPerDoubling = 4, 8
	classCount                      = 80
)

func manages(n int) bool { return n > 0 && n <= maxBlock }

// stepBits is the logarithm of the distance between the classes around n.
func stepBits(n int) int {
	return max(bits.Len(uint(n-1))-bits.Len(classesPerDoubling), minStepBits)
}

func classOf(n int) int {
	step := stepBits(n)
	return (step-minStepBits)*classesPerDoubling + (n-1)>>step
}

// Size is the memory that a block of n bytes takes.
func Size(n int) int64 {
	if n == 0 {
		return 0
	}
	step := stepBits(n)
	return int64((n-1)>>step+1) << step
}

// class is the blocks of one size.
type class struct {
	segments []*segment
	open     bitmap // the segments that have a free block
	blocks   int    // in use
}

// take returns the lowest free block.
func (c *class) take(size int, from *space) (s *segment, offset int) {
	place, ok := c.open.first()
	if !ok {
		place = len(c.segments)
		c.segments = append(c.segments, from.take().assign(c, place, size))
		c.open.add(place)
	}
	s = c.segments[place]
	slot, _ := s.free.first()
	s.free.remove(slot)
	s.blocks++
	if s.blocks == segmentSize/size {
		c.open.remove(place)
	}
	c.blocks++
	return s, slot * size
}

// give takes back a block.
func (c *class) give(s *segment, offset int) {
	s.free.add(offset / s.size)
	s.blocks--
	c.open.add(s.place)
	c.blocks--
}

// shrink gives up the last segments, if they have no memory.
func (c *class) shrink(to *space) {
	for last := len(c.segments) - 1; last >= 0 && c.segments[last].blocks+c.segments[last].spare == 0; last-- {
		to.give(c.segments[last])
		c.segments = c.segments[:last]
		c.open.remove(last)
	}
}

// bitmap is a set of small numbers.
type bitmap struct {
	words []uint64
	low   int // the words before this one are zero
}

func (b *bitmap) add(n int) {
	for n/64 >= len(b.words) {
		b.words = append(b.words, 0)
	}
	b.words[n/64] |= 1 << (n % 64)
	b.low = min(b.low, n/64)
}

func (b *bitmap) remove(n int) { b.words[n/64] &^= 1 << (n % 64) }

func (b *bitmap) has(n int) bool { return n/64 < len(b.words) && b.words[n/64]&(1<<(n%64)) != 0 }

func (b *bitmap) first() (n int, ok bool) {
	for ; b.low < len(b.words); b.low++ {
		if word := b.words[b.low]; word != 0 {
			return b.low*64 + bits.TrailingZeros64(word), true
		}
	}
	return 0, false
}
