// Package caches puts cachecore and the libraries it is measured against
// behind one interface.
package caches

import (
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/dgraph-io/ristretto/v2"
	"github.com/maypok86/otter/v2"

	"github.com/larder-cache/larder/cachecore"
)

// Key is a key type that every library takes.
type Key interface{ uint64 | string }

// A Cache stores under each key a value that is also the entry's size in bytes.
type Cache[K Key] interface {
	Get(key K) (size uint32, ok bool)
	Set(key K, size uint32)
	// Settle finishes the maintenance that earlier calls have queued.
	Settle()
	Close()
}

// Config is what every library is told.
type Config struct {
	MaxBytes int64
	// Entries is about how many entries will fit. Only ristretto needs it.
	Entries int64
	// TTL is every entry's lifetime, or zero for no expiry. LRU ignores it.
	TTL time.Duration
}

// A Library makes caches of one kind. New panics on a Config it cannot use.
type Library[K Key] struct {
	Name string
	New  func(Config) Cache[K]
}

// Libraries lists cachecore and its peers.
func Libraries[K Key]() []Library[K] {
	return []Library[K]{
		{"cachecore", newCore[K]},
		{"otter", newOtter[K]},
		{"theine", newTheine[K]},
		{"ristretto", newRistretto[K]},
		{"LRU", newLRU[K]},
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type coreCache[K Key] struct {
	*cachecore.Cache[K, uint32]
	ttl time.Duration
}

func newCore[K Key](cfg Config) Cache[K] {
	return &coreCache[K]{cachecore.New(cachecore.Options[K, uint32]{MaxBytes: cfg.MaxBytes}), cfg.TTL}
}

func (c *coreCache[K]) Set(key K, size uint32) { c.Cache.Set(key, size, int64(size), c.ttl) }
func (c *coreCache[K]) Settle()                {}
func (c *coreCache[K]) Close()                 {}

type otterCache[K Key] struct{ cache *otter.Cache[K, uint32] }

func newOtter[K Key](cfg Config) Cache[K] {
	opts := &otter.Options[K, uint32]{
		MaximumWeight: uint64(cfg.MaxBytes),
		Weigher:       func(_ K, size uint32) uint32 { return size },
	}
	if cfg.TTL > 0 {
		opts.ExpiryCalculator = otter.ExpiryWriting[K, uint32](cfg.TTL)
	}
	return otterCache[K]{otter.Must(opts)}
}

func (c otterCache[K]) Get(key K) (uint32, bool) { return c.cache.GetIfPresent(key) }
func (c otterCache[K]) Set(key K, size uint32)   { c.cache.Set(key, size) }
func (c otterCache[K]) Settle()                  { c.cache.CleanUp() }
func (c otterCache[K]) Close()                   { c.cache.StopAllGoroutines() }

type theineCache[K Key] struct {
	*theine.Cache[K, uint32]
	ttl time.Duration
}

func newTheine[K Key](cfg Config) Cache[K] {
	return &theineCache[K]{must(theine.NewBuilder[K, uint32](cfg.MaxBytes).Build()), cfg.TTL}
}

func (c *theineCache[K]) Set(key K, size uint32) { c.SetWithTTL(key, size, int64(size), c.ttl) }
func (c *theineCache[K]) Settle()                { c.Wait() }

type ristrettoCache[K Key] struct {
	*ristretto.Cache[K, uint32]
	ttl time.Duration
}

// newRistretto follows the library's advice of ten counters an entry.
func newRistretto[K Key](cfg Config) Cache[K] {
	return &ristrettoCache[K]{must(ristretto.NewCache(&ristretto.Config[K, uint32]{
		NumCounters:        10 * max(cfg.Entries, 100),
		MaxCost:            cfg.MaxBytes,
		BufferItems:        64,
		IgnoreInternalCost: true,
	})), cfg.TTL}
}

func (c *ristrettoCache[K]) Set(key K, size uint32) { c.SetWithTTL(key, size, int64(size), c.ttl) }
func (c *ristrettoCache[K]) Settle()                { c.Wait() }
