package httpcache

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// NewWithClock returns a cache whose responses age by now, and which overwrites the memory that it frees.
func NewWithClock(opts Options, now func() time.Time) (*Cache, error) {
	return newCache(opts, store.Options{Now: now, Poison: true})
}

// OffHeap is the memory that bodies and heads take.
func (c *Cache) OffHeap() int64 { return c.cache.Store().Memory().Resident() }

// Remedies returns the remedy for each reason that the library can give.
func Remedies() map[string]string {
	all := map[string]string{}
	for reason := range vocab.Reasons {
		all[reason.String()] = reason.Remedy()
	}
	for reason, remedy := range remedies {
		all[reason.String()] = remedy
	}
	delete(all, vocab.BypassCookie.String()) // No option leads to it.
	return all
}
