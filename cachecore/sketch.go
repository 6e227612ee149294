package cachecore

import "sync/atomic"

const (
	countBits = 4
	maxCount  = 1<<countBits - 1

	blockWords      = 8    // a key's counters share one cache line
	sketchRows      = 4    // counters per key, one in each pair of a block's words
	entriesPerBlock = 4    // on average; the number of blocks is a power of two
	minBlocks       = 16   // 1 KiB
	sweepWords      = 4096 // words that one insertion halves, at most

	goldenRatio = 0x9e3779b97f4a7c15 // 2^64 / phi, which spreads bits upward
)

// A sketch estimates how often each key was asked for: a count-min sketch of
// 4-bit counters with conservative update. Anyone may count and estimate; fit
// and age belong to the cache's writer. A race may lose a count.
type sketch struct {
	blocks atomic.Pointer[[]block] // a power of two of them
	epoch  atomic.Uint32           // halvings so far
	_      [cacheLine]byte

	agedAt  uint64 // the tick at which the epoch began
	unswept int    // blocks that the latest halving has yet to reach
	shift   uint32 // how many halvings those blocks still need
}

type block [blockWords]atomic.Uint64

func (s *sketch) block(hash uint64) *block {
	blocks := *s.blocks.Load()
	return &blocks[hash&uint64(len(blocks)-1)]
}

// counter returns the word and the bit offset of a key's counter in a row.
func (b *block) counter(hash uint64, row int) (*atomic.Uint64, uint64) {
	pick := hash >> (32 + 5*row)
	return &b[2*row+int(pick&1)], pick >> 1 & 15 * countBits
}

func (b *block) estimate(hash uint64) uint32 {
	least := uint64(maxCount)
	for row := range sketchRows {
		word, offset := b.counter(hash, row)
		least = min(least, word.Load()>>offset&maxCount)
	}
	return uint32(least)
}

func (b *block) raise(hash uint64, n uint32) {
	for row := range sketchRows {
		word, offset := b.counter(hash, row)
		old := word.Load()
		if count := old >> offset & maxCount; count < uint64(n) {
			word.CompareAndSwap(old, old+(uint64(n)-count)<<offset)
		}
	}
}

func (s *sketch) estimate(hash uint64) uint32 { return s.block(hash).estimate(hash) }

// raise brings a key's estimate up to at least n.
func (s *sketch) raise(hash uint64, n uint32) { s.block(hash).raise(hash, n) }

func (s *sketch) increment(hash uint64) {
	b := s.block(hash)
	if n := b.estimate(hash); n < maxCount {
		b.raise(hash, n+1)
	}
}

// fit sizes the sketch for a cache of so many entries. Growing keeps every
// estimate; shrinking starts afresh.
func (s *sketch) fit(entries int) {
	var old []block
	if p := s.blocks.Load(); p != nil {
		old = *p
	}
	want := max(entries/entriesPerBlock, minBlocks)
	if want < len(old)*3/2 && want > len(old)/4 {
		return
	}
	n := minBlocks
	for n*3/2 <= want {
		n *= 2
	}
	blocks := make([]block, n)
	if n > len(old) && len(old) > 0 {
		for i := range blocks {
			for w := range blockWords {
				blocks[i][w].Store(old[i&(len(old)-1)][w].Load())
			}
		}
	}
	if s.unswept > 0 {
		s.unswept = n // halving some blocks twice is better than missing their copies
	}
	s.blocks.Store(&blocks)
}

// age halves all counts once for each period that has passed by tick, and
// reports whether any has.
func (s *sketch) age(tick, period uint64) bool {
	periods := (tick - s.agedAt) / period
	if periods == 0 || s.unswept > 0 {
		return false
	}
	s.agedAt = tick
	s.shift = uint32(min(periods, countBits))
	s.epoch.Add(s.shift)
	s.unswept = len(*s.blocks.Load())
	return true
}

// sweep carries out a bounded part of the halving that age began.
func (s *sketch) sweep() {
	blocks := *s.blocks.Load()
	mask := 0x1111111111111111 * uint64(maxCount>>s.shift)
	for range min(s.unswept, sweepWords/blockWords) {
		s.unswept--
		for w := range blockWords {
			word := &blocks[s.unswept][w]
			word.Store(word.Load() >> s.shift & mask)
		}
	}
}
