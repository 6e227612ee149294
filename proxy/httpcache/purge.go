package httpcache

import (
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/proxy/internal/cache"
)

// Purge names what to purge: everything that any one of its values picks, under every Handler,
// Transport and partition. A URL or prefix that starts with a slash covers every host, and the
// scheme of one that does not is ignored.
type Purge struct {
	URLs, Prefixes []string
	// Tags are those that responses list in Surrogate-Key, Cache-Tag or Cache-Groups.
	Tags []string
	All  bool
	// Soft makes the responses stale instead of removing them, so they can still stand in for errors.
	Soft bool
}

// ErrClosed is what Purge returns after Close.
var ErrClosed = errors.New("httpcache: the cache is closed")

// Purge carries out a purge, and returns how many responses it has reached in this cache. Once it
// returns without an error, no later request gets a response that it covered, here or in the fleet.
// If the error says that the fleet or the disk was not reached, the purge is still in force here.
func (c *Cache) Purge(ctx context.Context, p Purge) (purged int, err error) {
	if c.closed.Load() {
		return 0, ErrClosed
	}
	if len(p.URLs)+len(p.Prefixes)+len(p.Tags) == 0 && !p.All {
		return 0, errors.New("httpcache: nothing to purge: give URLs, Prefixes, Tags or All")
	}
	result, err := c.cache.Purge(ctx, cache.Purge{URLs: p.URLs, Prefixes: p.Prefixes, Tags: p.Tags, All: p.All, Soft: p.Soft, Wait: true})
	switch {
	case err != nil:
		return 0, fmt.Errorf("httpcache: %w", err)
	case result.Error != "":
		return result.Purged, errors.New("httpcache: " + result.Error)
	}
	return result.Purged, nil
}
