package body

import (
	"slices"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/arena"
)

var sizes = []int{0, 1, chunk - 1, chunk, chunk + 1, 3 * chunk, 3*chunk + 17}

func TestBodyOpensAtEveryOffset(t *testing.T) {
	for _, size := range sizes {
		content := text(size)
		b := newLimit(0).memory.Copy(content)
		equal(t, "length", b.Len(), int64(size))
		equal(t, "content", contentOf(b), string(content))
		for offset := range size {
			equal(t, "part", string(b.At(int64(offset))), string(content[offset:min(size, offset/chunk*chunk+chunk)]))
		}
		equal(t, "the size covers the content", b.Size() >= int64(size), true)
	}
}

func TestChunksAreReusedOnlyAfterTheLastRelease(t *testing.T) {
	m, content := newLimit(0).memory, text(2*chunk)
	first := m.Copy(content)
	second, late := first.Share(), first.At(chunk)
	first.Release()
	m.Copy(text(4 * chunk))
	equal(t, "content of the second reference", contentOf(second), string(content))

	second.Release()
	equal(t, "a released byte", late[0], arena.Poison)
	next := m.Copy(text(2 * chunk))
	equal(t, "the chunk is reused", &next.At(chunk)[0], &late[0])

	defer func() { equal(t, "a further release panics", recover() != nil, true) }()
	second.Release()
}

func TestLargeBodyIsInFlightWhileTheCacheLacksIt(t *testing.T) {
	m := newLimit(0).memory
	m.Copy(text(chunk))
	b := m.Copy(text(3 * chunk))
	equal(t, "before it is stored", m.InFlight(), 3*chunk)
	b.CountStored(+1)
	equal(t, "while it is stored", m.InFlight(), 0)
	b.CountStored(-1)
	equal(t, "after eviction", b.InFlight(), 3*chunk)
	b.Release()
	equal(t, "after its release", m.InFlight()+m.Promised(), 0)
}

func TestAllocatedAgreesWithTheRuntime(t *testing.T) {
	for n := 0; n < 200_000; n += 1 + n/9 {
		if n == 0 || n > 32 { // the compiler keeps smaller slices on the stack
			equal(t, "Allocated", Allocated(n), int64(cap(slices.Grow([]byte(nil), n))))
		}
	}
}
