package store

import (
	"fmt"
	"slices"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

func TestHasFollowsSlicesAsTheyComeAndGo(t *testing.T) {
	s := newStore(1<<20, new(clock).now)
	head := variant(s, "/large", "", 0)
	head.Slices = &Slices{Generation: 7, Length: 25, Size: 10}
	s.Put(head, s.log.Position(), nil)
	defer head.Release()

	var stored [25]bool
	check := func(after string) {
		t.Helper()
		var bytes int64
		for start := range stored {
			if stored[start] {
				bytes++
			}
			for end := start + 1; end <= len(stored); end++ {
				want := !slices.Contains(stored[start:end], false)
				if s.Sliced(head).Has(rfc9111.Span{Start: int64(start), Length: int64(end - start)}) != want {
					t.Fatalf("after %s, Has from %d to %d is not %t", after, start, end, want)
				}
			}
		}
		if got := head.Slices.Bytes(); got != bytes {
			t.Fatalf("after %s, Bytes = %d, want %d", after, got, bytes)
		}
	}
	for _, part := range []struct{ start, end int }{{0, 10}, {17, 20}, {20, 25}, {12, 20}, {10, 20}, {11, 20}} {
		s.Sliced(head).Put(int64(part.start), s.memory.Copy(make([]byte, part.end-part.start)))
		for i := part.start; i < part.end; i++ {
			stored[i] = true
		}
		check(fmt.Sprint("storing ", part))
	}

	s.mu.Lock()
	s.good.policy.Delete(s.sliceID(head.Slices, 10))
	s.mu.Unlock()
	clear(stored[10:20])
	check("an eviction")

	s.Sliced(head).Remove()
	clear(stored[:])
	check("removing the head")
}
