package store

import (
	"hash/maphash"
	"sync"
)

const (
	shardBits  = 8
	minBuckets = 4
	bucketSize = 12 // the table's bytes for each object: a pointer, at the average load
)

// directory finds the variants of a key. It is a hash table chained through the
// objects themselves, which costs a third of what a map would. In a chain, the
// variants of one key come newest first.
//
// A writer holds Store.mu, and so may read without a shard's lock.
type directory struct {
	seed   maphash.Seed
	shards [1 << shardBits]shard
}

// A shard keeps each resize short, and readers of different keys apart.
type shard struct {
	mu      sync.RWMutex
	buckets []*Object // their number is a power of two
	objects int
	_       [8]byte // to fill a cache line
}

func (d *directory) init() {
	d.seed = maphash.MakeSeed()
	for i := range d.shards {
		d.shards[i].buckets = make([]*Object, minBuckets)
	}
}

func (d *directory) hash(key string) uint64 { return maphash.String(d.seed, key) }

func (d *directory) shard(hash uint64) *shard { return &d.shards[hash>>(64-shardBits)] }

func (s *shard) bucket(hash uint64) **Object { return &s.buckets[hash&uint64(len(s.buckets)-1)] }

// variants appends the objects under a key to dst, newest first. The caller holds
// Store.mu or the shard's lock.
func (d *directory) variants(dst []*Object, key string, hash uint64) []*Object {
	for o := *d.shard(hash).bucket(hash); o != nil; o = o.next {
		o.prefetch()
		if o.Key == key {
			dst = append(dst, o)
		}
	}
	return dst
}

// variantsOf is variants for a caller that has not hashed the key, and so holds Store.mu.
func (d *directory) variantsOf(dst []*Object, key string) []*Object {
	return d.variants(dst, key, d.hash(key))
}

// add links o just behind a newer variant, or as the newest if that is nil.
func (d *directory) add(o *Object, hash uint64, newer *Object) {
	s := d.shard(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	link := s.bucket(hash)
	if newer != nil {
		link = &newer.next
	}
	o.next, *link = *link, o
	s.objects++
	if s.objects > len(s.buckets) {
		d.resize(s, 2*len(s.buckets))
	}
}

func (d *directory) remove(o *Object, hash uint64) {
	s := d.shard(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	link := s.bucket(hash)
	for *link != o {
		link = &(*link).next
	}
	*link, o.next = o.next, nil
	s.objects--
	if s.objects < len(s.buckets)/4 && len(s.buckets) > minBuckets {
		d.resize(s, len(s.buckets)/2)
	}
}

// resize moves each object to the end of its new chain, which keeps the order.
func (d *directory) resize(s *shard, buckets int) {
	old := s.buckets
	s.buckets = make([]*Object, buckets)
	for _, o := range old {
		for o != nil {
			link := s.bucket(d.hash(o.Key))
			for *link != nil {
				link = &(*link).next
			}
			*link, o.next, o = o, nil, o.next
		}
	}
}
