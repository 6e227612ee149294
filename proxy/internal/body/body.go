// Package body keeps the content of responses in chunks: a Body is complete and
// pinned while it is used, and a Spool is still growing while many read it.
package body

import (
	"errors"
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/arena"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Body is complete content that never changes. The zero value is empty.
//
// Whoever is given a Body holds one reference, and ends it with Release. Its memory is
// reused after the last reference has ended.
type Body struct {
	memory *Memory
	// content is the first byte of a body that is shorter than a chunk, and the *chunks
	// of any other. A field for each would put every stored object in a larger size class.
	content unsafe.Pointer
	length  int64
}

func (m *Memory) smallBody(block []byte) Body {
	if len(block) == 0 {
		return Body{memory: m}
	}
	return Body{m, unsafe.Pointer(&block[0]), int64(len(block))}
}

// large returns the chunks of a body, or nil if it is shorter than one.
func (b *Body) large() *chunks {
	if b.length == 0 || b.length < b.memory.chunkSize {
		return nil
	}
	return (*chunks)(b.content)
}

// block is the content of a body that is not large.
func (b *Body) block() []byte { return unsafe.Slice((*byte)(b.content), b.length) }

// Len is the length of the content.
func (b *Body) Len() int64 { return b.length }

// Memory is where the body came from. It is nil for the zero value.
func (b *Body) Memory() *Memory { return b.memory }

// At returns the content from offset to the end of the chunk that holds it. The
// caller must not change the bytes, nor use them after its Release.
func (b *Body) At(offset int64) []byte {
	if c := b.large(); c != nil {
		return c.list[offset/c.memory.chunkSize][offset%c.memory.chunkSize:]
	}
	return b.block()[offset:]
}

// FirstByte is the first byte of a body that is shorter than a chunk, and otherwise zero.
func (b *Body) FirstByte() byte {
	if b.length == 0 || b.large() != nil {
		return 0
	}
	return b.block()[0]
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
	if c := b.large(); c != nil {
		c.retain()
	} else if b.length > 0 {
		b.memory.Retain(b.block())
	}
	return *b
}

// Release ends a reference.
func (b *Body) Release() {
	if c := b.large(); c != nil {
		c.release()
	} else if b.length > 0 {
		b.memory.Free(b.block())
	}
}

// Misplaced reports whether a copy of the body would leave less memory stranded. The
// blocks of a large body strand too little to be worth it.
func (b *Body) Misplaced() bool {
	return b.length > 0 && b.large() == nil && b.memory.Misplaced(b.block())
}

// CountStored notes that the cache has gained (+1) or lost (-1) an entry with this
// body. A large body that no entry has is charged as in flight.
func (b *Body) CountStored(delta int) {
	if c := b.large(); c != nil {
		c.account(func() { c.stored += delta })
	}
}

// InFlight is the body's part of Memory.InFlight.
func (b *Body) InFlight() int64 {
	c := b.large()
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
	c := b.large()
	if c == nil {
		return arena.Size(int(b.length))
	}
	last := len(c.list) - 1
	bookkeeping := Allocated(int(unsafe.Sizeof(*c))) + Allocated(cap(c.list)*int(unsafe.Sizeof(c.list)))
	return int64(last)*c.memory.chunkSize + arena.Size(len(c.list[last])) + bookkeeping
}

// Copy returns a Body with a copy of content.
func (m *Memory) Copy(content []byte) Body {
	length := int64(len(content))
	if length < m.chunkSize {
		block := m.Alloc(len(content))
		copy(block, content)
		return m.smallBody(block)
	}
	c := newChunks(m)
	for len(content) > 0 {
		chunk := c.grow(int64(len(content)))
		content = content[copy(chunk, content):]
	}
	return Body{m, unsafe.Pointer(c), length}
}

// ErrNoMemory means that too many large bodies are in flight for another.
var ErrNoMemory = errors.New("there is no memory for the body")

// Gather returns a Body with a copy of length bytes, which at gives from an offset on.
func (m *Memory) Gather(length int64, at func(offset int64) ([]byte, error)) (Body, error) {
	c := newChunks(m)
	defer c.release()
	if length > m.chunkSize && m.promise(c, length) != vocab.None {
		return Body{}, ErrNoMemory
	}
	var part, room []byte
	for offset := int64(0); offset < length; {
		if len(part) == 0 {
			var err error
			part, err = at(offset)
			if err != nil {
				return Body{}, err
			}
		}
		if len(room) == 0 {
			room = c.grow(length - offset)
		}
		n := copy(room, part)
		part, room, offset = part[n:], room[n:], offset+int64(n)
	}
	if length > m.chunkSize {
		m.budget.Balance()
	}
	return c.seal(length), nil
}
