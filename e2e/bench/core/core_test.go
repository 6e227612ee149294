// Package core benchmarks Get and Set of cachecore beside other caches.
package core

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/e2e/bench/internal/caches"
)

const (
	keyCount  = 1 << 16
	accesses  = 1 << 18
	entrySize = 1024
)

type cache = caches.Cache[string]

// workload returns URL-like keys, and a Zipf-distributed sequence of them.
func workload() (keys, sequence []string) {
	for i := range keyCount {
		keys = append(keys, fmt.Sprintf("https://example.com/products/%d", i))
	}
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, keyCount-1)
	for range accesses {
		sequence = append(sequence, keys[zipf.Uint64()])
	}
	return keys, sequence
}

func get(c cache, key string) { c.Get(key) }
func set(c cache, key string) { c.Set(key, entrySize) }

// BenchmarkGet hits entries that never expire.
func BenchmarkGet(b *testing.B) {
	keys, sequence := workload()
	compare(b, caches.Config{Entries: 2 * keyCount}, keys, sequence, get)
}

// BenchmarkGetWithTTL hits entries that expire, which takes a look at a clock.
func BenchmarkGetWithTTL(b *testing.B) {
	keys, sequence := workload()
	compare(b, caches.Config{Entries: 2 * keyCount, TTL: time.Hour}, keys, sequence, get)
}

// BenchmarkSetResident replaces values. Ristretto may drop a Set under load,
// here and in BenchmarkSetEvicting.
func BenchmarkSetResident(b *testing.B) {
	keys, sequence := workload()
	compare(b, caches.Config{Entries: 2 * keyCount}, keys, sequence, set)
}

// BenchmarkSetEvicting cycles through eight times the keys that fit.
func BenchmarkSetEvicting(b *testing.B) {
	keys, _ := workload()
	compare(b, caches.Config{Entries: keyCount / 8}, keys, keys, set)
}

// compare runs op over sequence, serially and in parallel, on each library
// filled with keys. The length of sequence is a power of two.
func compare(b *testing.B, cfg caches.Config, keys, sequence []string, op func(cache, string)) {
	cfg.MaxBytes = cfg.Entries * entrySize
	mask := len(sequence) - 1
	for _, library := range caches.Libraries[string]() {
		b.Run(library.Name, func(b *testing.B) {
			c := library.New(cfg)
			defer c.Close()
			for _, key := range keys {
				set(c, key)
				c.Settle()
			}
			b.Run("serial", func(b *testing.B) {
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					op(c, sequence[i&mask])
				}
			})
			b.Run("parallel", func(b *testing.B) {
				b.ReportAllocs()
				var offset atomic.Int64
				b.RunParallel(func(pb *testing.PB) {
					for i := int(offset.Add(20_011)); pb.Next(); i++ {
						op(c, sequence[i&mask])
					}
				})
			})
		})
	}
}
