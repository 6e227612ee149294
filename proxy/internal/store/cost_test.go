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
	put(s, newItem(s, itemKey(i), i, bodySize, tagged, varies), s.log.Position())
}

func newItem(s *Store, key string, i, bodySize int, tagged, varies bool) *Object {
	r := &Object{
		Key: key, Body: s.memory.Copy(zeros[:bodySize]), Born: s.opts.Now().UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: time.Hour}, Extra: NewExtra(),
	}
	r.SetHead(&message.Response{Status: 200, Header: message.Header{{Name: "Cache-Control", Value: "max-age=3600"}}, Length: int64(bodySize)})
	if tagged {
		r.Tags = purge.Tags(fmt.Sprintf("item%d\ngroup%d\n", i, i/group))
	}
	if varies {
		r.Vary, r.Variant = strings.Clone("accept-encoding"), strings.Clone("\naccept-encoding=br,gzip")
	}
	return r.Compact()
}

// putKey stores a plain response.
func putKey(s *Store, key string) { put(s, newItem(s, key, 0, 0, false, false), s.log.Position()) }

const tenants = 10_000

func tenantHost(i int) string { return fmt.Sprintf("tenant%d.test", i) }

func tenantKey(i int) string { return "http://" + tenantHost(i) + "/" }

func forwardedTenantKey(i int) string { return "http://inner:8080/\nx-forwarded-host=" + tenantHost(i) }

// inUse is the live heap, and what a store has outside it.
func inUse(s *Store) int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc) + s.memory.Resident()
}

func TestChargeIsCloseToHeap(t *testing.T) {
	for _, c := range []struct {
		entries, body  int
		tagged, varies bool
	}{{20000, 0, false, false}, {30000, 100, true, false}, {15000, 100, true, true}, {5000, 3000, false, true}, {300, 100_000, false, false}} {
		s := newStore(1<<30, new(clock).now)
		before := inUse(s)
		for i := range c.entries {
			putItem(s, i, c.body, c.tagged, c.varies)
		}
		heap, charged := (inUse(s)-before)/int64(c.entries), s.Stats().Bytes/int64(c.entries)
		t.Logf("%+v: %d bytes charged an entry, %d on the heap", c, charged, heap)
		if ratio := float64(charged) / float64(heap); ratio < 0.9 || ratio > 1.15 {
			t.Errorf("the charge is %.2f of the heap", ratio)
		}
	}
}

func TestChargeIsCloseToHeapAmongManyHosts(t *testing.T) {
	for _, key := range []func(int) string{tenantKey, forwardedTenantKey} {
		s := newStore(1<<30, new(clock).now)
		before := inUse(s)
		for i := range tenants {
			putKey(s, key(i))
		}
		heap, charged := (inUse(s)-before)/tenants, s.Stats().Bytes/tenants
		t.Logf("%q: %d bytes charged an entry, %d on the heap", key(0), charged, heap)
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

// timed reports the time that work takes, without that of the undo which follows it.
func timed(b *testing.B, name string, work, undo func(round int)) {
	b.Helper()
	b.Run(name, func(b *testing.B) {
		var total time.Duration
		for round := 0; b.Loop(); round++ {
			start := time.Now()
			work(round)
			total += time.Since(start)
			undo(round)
		}
		b.ReportMetric(float64(total)/float64(b.N), "ns/op")
	})
}

func expectPurged(b *testing.B, s *Store, want int, selectors ...purge.Selector) {
	b.Helper()
	if purged := s.Purge(purge.Purge{Selectors: selectors}); purged != want {
		b.Errorf("purged %d, want %d", purged, want)
	}
}

func BenchmarkPurgeOfManyTagsAmongAMillion(b *testing.B) {
	s, tags := large(), make([]purge.Selector, 4000)
	for i := range tags {
		tags[i].Tag = fmt.Sprint("item", i)
	}
	timed(b, "tags-4000", func(int) { expectPurged(b, s, len(tags), tags...) }, func(int) { restock(s, 0, len(tags)) })
}

func BenchmarkPurgeOfATenantAmongAMillion(b *testing.B) {
	s := large()
	for i := range tenants {
		putKey(s, tenantKey(i))
	}
	putBack := func(round int) { putKey(s, tenantKey(round%tenants)) }
	for _, c := range []struct{ name, target string }{{"url-among-10000-hosts", "/"}, {"host", ""}} {
		timed(b, c.name, func(round int) {
			expectPurged(b, s, 1, purge.Selector{Host: tenantHost(round % tenants), Target: c.target})
		}, putBack)
	}
	expectPurged(b, s, tenants, purge.Selector{Target: "/"})
}

// The keys are new, and scattered among the stored ones.
func BenchmarkPutAmongAMillion(b *testing.B) {
	s := large()
	fresh := func(round int) *Object { return newItem(s, itemKey(round*7919%million)+"?new", 0, 0, false, false) }
	o := fresh(0)
	timed(b, "put", func(int) { put(s, o, s.log.Position()) }, func(round int) {
		s.Remove(o)
		o = fresh(round + 1)
	})
}

func BenchmarkPageAmongAMillion(b *testing.B) {
	s := large()
	for _, c := range []struct {
		name  string
		sel   purge.Selector
		total int
	}{{"all", purge.Selector{}, million}, {"prefix", purge.Selector{Prefix: "/shop/"}, million}, {"tag", purge.Selector{Tag: "group7"}, group}} {
		b.Run(c.name, func(b *testing.B) {
			var page Page
			for b.Loop() {
				page = s.Page(c.sel, page.Next, 100)
				if page.Total != c.total {
					b.Fatalf("the total is %d, want %d", page.Total, c.total)
				}
			}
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
				o, _ := s.good.get(keys[i%million], &selector, start)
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
