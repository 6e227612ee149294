package store

import (
	"iter"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The methods in this file serve other replicas, which bring no request to select a variant with.

// Variants returns the good responses under a key, newest first. The caller must release them.
func (s *Store) Variants(key string) []*Object {
	hash, now := s.good.hash(key), s.opts.Now()
	shard := s.good.shard(hash)
	shard.mu.RLock()
	defer shard.mu.RUnlock()
	variants := slices.DeleteFunc(s.good.variants(nil, key, hash), func(o *Object) bool { return o.Left(now) <= 0 })
	for _, o := range variants {
		o.Pin()
	}
	return variants
}

// Count counts a request for a response, whether or not that is stored.
func (s *Store) Count(o *Object) { s.good.policy.Get(s.good.idOf(o)) }

// Hottest yields the good responses in memory, the most valuable first. Each is pinned until
// the next is asked for.
func (s *Store) Hottest() iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		for _, hot := range s.good.policy.Hottest() {
			if hot.Kind == Slice {
				continue
			}
			if o := s.Current(hot); o != nil {
				more := yield(o)
				o.Release()
				if !more {
					return
				}
			}
		}
	}
}

// Adopt is Put for a response whose fetch this replica has not put in order with its own. It
// takes the place of those in memory only if outdates holds for each, and of one that is only on
// the disk if outdates holds for nil.
func (s *Store) Adopt(o *Object, since purge.Position, outdates func(old *Object) bool) (stored bool) {
	isNewest := func() bool {
		older := slices.DeleteFunc(s.good.variantsOf(nil, o.Key), func(old *Object) bool { return !o.supersedes(old) })
		if len(older) == 0 && s.findOnDisk(o).Found() {
			return outdates(nil)
		}
		return !slices.ContainsFunc(older, func(old *Object) bool { return !outdates(old) })
	}
	s.mu.Lock()
	newest := isNewest()
	s.mu.Unlock()
	if !newest || o.Body.Len() > s.opts.MaxObject {
		return false
	}
	s.makeWayFor(o)
	return s.unlessPurged(o, since, func() vocab.Reason {
		if !isNewest() {
			return vocab.Overtaken
		}
		return s.write(o)
	}) == vocab.None
}
