package h2

import (
	"slices"
	"sync"
)

const blockSize = 4 << 10

var blocks = sync.Pool{New: func() any { return new([blockSize]byte) }}

// backlog is bytes that have arrived and are yet to be read. Unlike a bytes.Buffer, it
// gives its memory back as the bytes are read.
type backlog struct {
	blocks     []*[blockSize]byte
	start, len int // from the start of the first block
}

func (b *backlog) write(p []byte) {
	for len(p) > 0 {
		end := b.start + b.len
		if end == len(b.blocks)*blockSize {
			b.blocks = append(b.blocks, blocks.Get().(*[blockSize]byte))
		}
		n := copy(b.blocks[end/blockSize][end%blockSize:], p)
		b.len, p = b.len+n, p[n:]
	}
}

func (b *backlog) read(p []byte) (n int) {
	for n < len(p) && b.len > 0 {
		copied := copy(p[n:], b.blocks[0][b.start:min(b.start+b.len, blockSize)])
		n, b.start, b.len = n+copied, b.start+copied, b.len-copied
		if b.start == blockSize || b.len == 0 {
			blocks.Put(b.blocks[0])
			b.blocks, b.start = slices.Delete(b.blocks, 0, 1), 0
		}
	}
	return n
}
