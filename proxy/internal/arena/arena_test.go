package arena

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

func TestClassesFitEverySize(t *testing.T) {
	sizes := map[int]int64{}
	for n := 1; n <= maxBlock; n++ {
		class, size := classOf(n), Size(n)
		if known, ok := sizes[class]; ok && known != size || size < int64(n) || size > int64(max(n+15, n+n/8)) {
			t.Fatalf("%d bytes get %d, in class %d", n, size, class)
		}
		sizes[class] = size
	}
	if len(sizes) != classCount || classOf(maxBlock) != classCount-1 {
		t.Errorf("there are %d classes, and the last is %d", len(sizes), classOf(maxBlock))
	}
}

func filled(a *Arena, n int, with byte) []byte {
	block := a.Alloc(n)
	copy(block, bytes.Repeat([]byte{with}, n))
	return block
}

func TestBlocksKeepTheirContentAndAllMemoryReturns(t *testing.T) {
	const spare = 256 << 10
	a, random := New(Options{Spare: spare, Poison: true}), rand.New(rand.NewPCG(1, 2))
	var blocks [][]byte
	var used int64
	for step := range 40_000 {
		if growing := step/5000%2 == 0; len(blocks) == 0 || random.IntN(4) > 0 == growing {
			n := 1 + random.IntN(1<<random.IntN(17))
			blocks, used = append(blocks, filled(a, n, byte(1+n%200))), used+Size(n)
			continue
		}
		i, last := random.IntN(len(blocks)), len(blocks)-1
		block := blocks[i]
		if n := len(block); bytes.Count(block, []byte{byte(1 + n%200)}) != n {
			t.Fatalf("a block of %d bytes has changed", n)
		}
		a.Free(block)
		blocks[i], blocks, used = blocks[last], blocks[:last], used-Size(len(block))
		if a.Used() != used || a.Resident() > used+a.Stranded()+spare {
			t.Fatalf("%d bytes are used, and the arena says %d of %d", used, a.Used(), a.Resident())
		}
	}
	for _, block := range blocks {
		a.Free(block)
	}
	if a.Used() != 0 || a.Stranded() != 0 || a.Resident() > spare {
		t.Errorf("%d used, %d stranded and %d resident bytes are left", a.Used(), a.Stranded(), a.Resident())
	}
}

func TestBlockIsReusedAfterItsLastReference(t *testing.T) {
	a := New(Options{Spare: 1 << 20, Poison: true})
	block := filled(a, 100, 'a')
	a.Retain(block)
	a.Free(block)
	if other := filled(a, 100, 'b'); block[0] != 'a' || &other[0] == &block[0] {
		t.Fatal("a block with a reference left was reused")
	}
	a.Free(block)
	if block[99] != Poison {
		t.Errorf("a freed block holds %q", block[99])
	}
	defer func() {
		if recover() == nil || &a.Alloc(100)[0] != &block[0] {
			t.Error("freeing twice did not panic, or the block is not reused")
		}
	}()
	a.Free(block)
}

func TestMovingMisplacedBlocksFreesStrandedMemory(t *testing.T) {
	a := New(Options{})
	var all, kept [][]byte
	for range 10_000 {
		all = append(all, filled(a, 1000, 'a'))
	}
	for i, block := range all {
		if i%4 == 0 {
			kept = append(kept, block)
		} else {
			a.Free(block)
		}
	}
	if a.Stranded() < 2*a.Used() {
		t.Fatalf("only %d bytes are stranded", a.Stranded())
	}
	for _, block := range kept {
		if a.Misplaced(block) {
			a.Alloc(len(block))
			a.Free(block)
		}
	}
	if a.Resident() > a.Used()+int64(pageSize) {
		t.Errorf("%d bytes are resident for %d", a.Resident(), a.Used())
	}
}

func TestClosedArenaGivesAllBackAfterItsLastBlock(t *testing.T) {
	a := New(Options{Spare: 1 << 20, Poison: true})
	kept := filled(a, 100, 'a')
	a.Free(filled(a, 60_000, 'b'))
	a.Close()
	if a.Resident() != int64(pageSize) || bytes.Count(kept, []byte("a")) != 100 {
		t.Fatalf("%d bytes are resident, and the block holds %q", a.Resident(), kept)
	}
	for range 2 {
		a.Free(kept)
		if a.Reserved() != 0 || a.Resident() != 0 {
			t.Fatalf("%d bytes are reserved and %d resident", a.Reserved(), a.Resident())
		}
		kept = filled(a, 100, 'a')
	}
}

func TestClosedArenaIsCollectedThoughABlockIsNeverFreed(t *testing.T) {
	a, collected := New(Options{}), make(chan struct{})
	a.Alloc(100)
	a.Close()
	// The regions are unreachable only once the arena's own cleanup has run.
	runtime.AddCleanup(a.space.regions, func(c chan struct{}) { close(c) }, collected)
	for range 1000 {
		runtime.GC()
		select {
		case <-collected:
			return
		case <-time.After(10 * time.Millisecond):
		}
	}
	t.Error("the address space was not given back")
}
