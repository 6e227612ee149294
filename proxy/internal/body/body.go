// Package body keeps the content of responses in chunks: a Body is complete and
// pinned while it is used, and a Spool is still growing while many read it.
package body

import (
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Body is complete content that never changes. The zero value is empty.
//
// Whoever is given a Body holds one reference, and ends it with Release. The
// chunks of a large body are reused after the last reference has ended.
type Body struct {
	small string  // content shorter than a chunk, which the collector manages
	large *chunks // any other content
}

// Len is the length of the content.
func (b *Body) Len() int64 {
	if b.large != nil {
		return b.large.length
	}
	return int64(len(b.small))
}

// At returns the content from offset to the end of the chunk that holds it. The
// caller must not change the bytes, nor use them after its Release.
func (b *Body) At(offset int64) []byte {
	if c := b.large; c != nil {
		return c.list[offset/c.memory.chunkSize][offset%c.memory.chunkSize:]
	}
	return unsafe.Slice(unsafe.StringData(b.small), len(b.small))[offset:]
}

// FirstByte is the first byte of a body that is shorter than a chunk, and otherwise zero.
func (b *Body) FirstByte() byte {
	if b.small == "" {
		return 0
	}
	return b.small[0]
}

// Chunks yields the content in order, under the same terms as At.
func (b *Body) Chunks(yield func([]byte) bool) {
	for offset := int64(0); offset < b.Len(); {
		chunk := b.At(offset)
		if !yield(chunk) {
			return
		}
		offset += int64(len(chunk))
	}
}

// Share returns another reference to the same content.
func (b *Body) Share() Body {
	if c := b.large; c != nil {
		c.retain()
	}
	return *b
}

// Release ends a reference.
func (b *Body) Release() {
	if c := b.large; c != nil {
		c.release()
	}
}

// CountStored notes that the cache has gained (+1) or lost (-1) an entry with this
// body. A large body that no entry has is charged as in flight.
func (b *Body) CountStored(delta int) {
	if c := b.large; c != nil {
		c.account(func() { c.stored += delta })
	}
}

// InFlight is the body's part of Memory.InFlight.
func (b *Body) InFlight() int64 {
	c := b.large
	if c == nil {
		return 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	inFlight, _ := c.charge()
	return inFlight
}

// Size is the memory that the body takes.
func (b *Body) Size() int64 {
	c := b.large
	if c == nil {
		return Allocated(len(b.small))
	}
	last := len(c.list) - 1
	bookkeeping := Allocated(int(unsafe.Sizeof(*c))) + Allocated(cap(c.list)*int(unsafe.Sizeof(c.list)))
	return int64(last)*c.memory.chunkSize + Allocated(len(c.list[last])) + bookkeeping
}

// Copy returns a Body with a copy of content.
func (m *Memory) Copy(content []byte) Body {
	if int64(len(content)) < m.chunkSize {
		return Body{small: string(content)}
	}
	c := newChunks(m)
	c.length = int64(len(content))
	for len(content) > 0 {
		chunk := c.grow(int64(len(content)))
		content = content[copy(chunk, content):]
	}
	return Body{large: c}
}

// seal turns the chunks that hold length bytes into a Body. It moves the bytes of
// a chunk that is not full to memory of their own size.
func (c *chunks) seal(length int64) Body {
	size := c.memory.chunkSize
	if full := int(length / size); full < len(c.list) && int64(len(c.list[full])) == size {
		spare, tail := c.list[full], make([]byte, length%size)
		copy(tail, spare)
		c.list = c.list[:full]
		if len(tail) > 0 {
			c.list = append(c.list, tail)
		}
		c.account(func() { c.held += Allocated(len(tail)) - size })
		c.memory.recycle(spare)
	}
	switch {
	case length == 0:
		return Body{}
	case length < size:
		return Body{small: message.Borrow(c.list[0])}
	}
	c.length = length
	c.account(func() { c.promised = 0 })
	c.retain()
	return Body{large: c}
}
