package body

import (
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/arena"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// ChunkSize is the usual size of a chunk.
const ChunkSize = 64 << 10

// Budget is the cache that bodies in flight share their memory with.
type Budget interface {
	// Affords reports whether a body in flight may grow to size bytes, if that
	// adds more bytes to Memory.Promised. It evicts nothing.
	Affords(size, more int64) bool
	// Balance evicts until the cache fits beside Memory.InFlight.
	Balance()
}

// Options configure a Memory.
type Options struct {
	Budget    Budget
	ChunkSize int64
	Arena     arena.Options
}

// Memory hands out chunks, and counts those of large bodies that are in flight:
// still arriving, or evicted while slow clients read them.
type Memory struct {
	*arena.Arena
	budget    Budget
	chunkSize int64

	inFlight, promised, spooled atomic.Int64
	promising                   sync.Mutex // makes asking the budget and adding to promised one step
}

// NewMemory returns a Memory that has handed out nothing.
func NewMemory(opts Options) *Memory {
	return &Memory{Arena: arena.New(opts.Arena), budget: opts.Budget, chunkSize: opts.ChunkSize}
}

// InFlight is the memory that large bodies hold outside the cache.
func (m *Memory) InFlight() int64 { return m.inFlight.Load() }

// Promised is what InFlight will be when the bytes that are expected have arrived.
func (m *Memory) Promised() int64 { return m.promised.Load() }

// Spooled is the length of the large bodies that spools hold for their readers, stored or
// not. Evicting those frees nothing.
func (m *Memory) Spooled() int64 { return m.spooled.Load() }

// promise reserves room for c to grow to size bytes, without taking any.
func (m *Memory) promise(c *chunks, size int64) vocab.Reason {
	m.promising.Lock()
	defer m.promising.Unlock()
	_, promised := c.charge() // only the caller changes a body that is arriving
	if !m.budget.Affords(size, size-promised) {
		return vocab.NoMemory
	}
	c.account(func() { c.promised = size })
	return vocab.None
}
