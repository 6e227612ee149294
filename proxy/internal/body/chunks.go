package body

import (
	"sync"
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/arena"
)

// chunks is the memory of one body, with its references and its charge.
type chunks struct {
	memory *Memory
	list   [][]byte // all but the last are full

	mu       sync.Mutex // guards the fields below
	refs     int
	sealed   bool  // a Body refers to it
	slides   bool  // it is a window on a larger body
	stored   int   // entries of the cache that have this body
	held     int64 // bytes in list
	promised int64 // bytes that the budget has agreed to, including those held
}

// newChunks returns an empty list with one reference.
func newChunks(m *Memory) *chunks { return &chunks{memory: m, refs: 1} }

// grow appends a chunk for a body that has at most left bytes to go.
func (c *chunks) grow(left int64) []byte {
	chunk := c.memory.Alloc(int(min(left, c.memory.chunkSize)))
	c.list = append(c.list, chunk)
	c.account(func() { c.held += arena.Size(len(chunk)) })
	return chunk
}

// dropFirst gives back the first chunk.
func (c *chunks) dropFirst() {
	chunk := c.list[0]
	c.list[0], c.list = nil, c.list[1:]
	c.account(func() { c.held -= arena.Size(len(chunk)) })
	c.memory.Free(chunk)
}

func (c *chunks) retain() {
	c.account(func() {
		if c.refs == 0 {
			panic("body: used after its last release")
		}
		c.refs++
	})
}

func (c *chunks) release() {
	var last bool
	c.account(func() {
		if c.refs == 0 {
			panic("body: released too often")
		}
		c.refs--
		last = c.refs == 0
	})
	if last {
		for _, chunk := range c.list {
			c.memory.Free(chunk)
		}
	}
}

// account makes a change. It is the one place where the Memory's totals move.
func (c *chunks) account(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wasInFlight, wasPromised := c.charge()
	change()
	if inFlight, promised := c.charge(); inFlight != wasInFlight || promised != wasPromised {
		c.memory.inFlight.Add(inFlight - wasInFlight)
		c.memory.promised.Add(promised - wasPromised)
	}
}

// charge is the body's part of the Memory's totals. A body that needs no more than
// one chunk has none: outside the cache it counts as a connection's buffer.
func (c *chunks) charge() (inFlight, promised int64) {
	promised = max(c.held, c.promised)
	if c.refs == 0 || c.stored > 0 || promised <= c.memory.chunkSize && !c.slides {
		return 0, 0
	}
	return c.held, promised
}

// seal turns the chunks that hold length bytes into a Body. It moves the bytes of
// a chunk that is not full to memory of their own size.
func (c *chunks) seal(length int64) Body {
	m, size := c.memory, c.memory.chunkSize
	if full := int(length / size); full < len(c.list) && int64(len(c.list[full])) == size {
		spare, tail := c.list[full], m.Alloc(int(length%size))
		copy(tail, spare)
		c.list = c.list[:full]
		if len(tail) > 0 {
			c.list = append(c.list, tail)
		}
		c.account(func() { c.held += arena.Size(len(tail)) - size })
		m.Free(spare)
	}
	switch {
	case length == 0:
		return m.smallBody(nil)
	case length < size:
		m.Retain(c.list[0])
		return m.smallBody(c.list[0])
	}
	c.account(func() { c.promised, c.sealed = 0, true })
	c.retain()
	return Body{m, unsafe.Pointer(c), length}
}
