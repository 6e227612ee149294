package store

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

func itemTarget(i int) string { return fmt.Sprintf("/shop/%d/item/%d", i/group, i) }

func itemKey(i int) string { return "http://example.test" + itemTarget(i) }

// putItem stores a response with a tag of its own and one of its group, if tagged.
func putItem(s *Store, i, bodySize int, tagged, varies bool) {
	r := &Object{
		Key: itemKey(i), Body: s.memory.Copy(zeros[:bodySize]), Born: s.opts.Now().UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: time.Hour}, Extra: &Extra{},
	}
	r.SetHead(&message.Response{Status: 200, Header: message.Header{{Name: "Cache-Control", Value: "max-age=3600"}}, Length: int64(bodySize)})
	if tagged {
		r.Tags = purge.Tags(fmt.Sprintf("item%d\ngroup%d\n", i, i/group))
	}
	if varies {
		r.Vary, r.Variant = strings.Clone("accept-encoding"), strings.Clone("\naccept-encoding=br,gzip")
	}
	put(s, r.Compact(), s.log.Position())
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestChargeIsCloseToHeap(t *testing.T) {
	for _, c := range []struct {
		entries, body  int
		tagged, varies bool
	}{{20000, 0, false, false}, {30000, 100, true, false}, {15000, 100, true, true}, {5000, 3000, false, true}, {300, 100_000, false, false}} {
		s := newStore(1<<30, new(clock).now)
		before := liveHeap()
		for i := range c.entries {
			putItem(s, i, c.body, c.tagged, c.varies)
		}
		heap, charged := (liveHeap()-before)/int64(c.entries), s.Stats().Bytes/int64(c.entries)
		t.Logf("%+v: %d bytes charged an entry, %d on the heap", c, charged, heap)
		if ratio := float64(charged) / float64(heap); ratio < 0.9 || ratio > 1.15 {
			t.Errorf("the charge is %.2f of the heap", ratio)
		}
	}
}

const (
	million = 1_000_000
	group   = 1000 // items that share a prefix and a tag
)

// large is shared by the benchmarks, which put back what they purge.
var large = sync.OnceValue(func() *Store {
	s := newStore(4<<30, time.Now)
	restock(s, 0, million)
	runtime.GC()
	return s
})

func restock(s *Store, first, count int) {
	for i := range count {
		putItem(s, first+i, 0, true, false)
	}
}

type purgeCase struct {
	name     string
	matches  int
	selector func(first int) purge.Selector
}

var purgeCases = []purgeCase{
	{"url", 1, func(i int) purge.Selector { return purge.Selector{Target: itemTarget(i)} }},
	{"tag-1", 1, func(i int) purge.Selector { return purge.Selector{Tag: fmt.Sprint("item", i)} }},
	{"tag-1000", group, func(i int) purge.Selector { return purge.Selector{Tag: fmt.Sprint("group", i/group)} }},
	{"prefix-1000", group, func(i int) purge.Selector { return purge.Selector{Prefix: fmt.Sprintf("/shop/%d/", i/group)} }},
}

// run purges and restocks, and returns how long the purge took.
func (c purgeCase) run(b *testing.B, s *Store, round int) time.Duration {
	first := round * 7919 * c.matches % million
	asked, start := purge.Purge{Selectors: []purge.Selector{c.selector(first)}}, time.Now()
	purged := s.Purge(asked)
	took := time.Since(start)
	if purged != c.matches {
		b.Errorf("purged %d, want %d", purged, c.matches)
	}
	restock(s, first, c.matches)
	return took
}

func BenchmarkPurgeAmongAMillion(b *testing.B) {
	s := large()
	for _, c := range purgeCases {
		b.Run(c.name, func(b *testing.B) {
			var total time.Duration
			for round := 0; b.Loop(); round++ {
				total += c.run(b, s, round)
			}
			b.ReportMetric(float64(total)/float64(b.N), "ns/op")
		})
	}
}

// Each figure includes one reading of the clock.
func BenchmarkFindAmongAMillion(b *testing.B) {
	s, keys := large(), make([]string, million)
	for i := range keys {
		keys[i] = itemKey(i * 7919 % million)
	}
	for _, c := range append([]purgeCase{{name: "none"}}, purgeCases...) {
		b.Run("purging="+c.name, func(b *testing.B) {
			var purger sync.WaitGroup
			var done atomic.Bool
			purger.Go(func() {
				for round := 0; c.selector != nil && !done.Load(); round++ {
					c.run(b, s, round)
				}
			})
			var selector VariantSelector
			var total time.Duration
			took := make([]time.Duration, b.N)
			b.ResetTimer()
			for i := range b.N {
				start := time.Now()
				o, _ := s.Find(keys[i%million], &selector, start)
				o.Release()
				took[i] = time.Since(start)
				total += took[i]
			}
			b.StopTimer()
			done.Store(true)
			purger.Wait()
			slices.Sort(took)
			b.ReportMetric(float64(total)/float64(b.N), "ns/op")
			b.ReportMetric(float64(took[b.N*999/1000]), "p99.9-ns")
			b.ReportMetric(float64(took[b.N-1]), "max-ns")
		})
	}
}
