package store

import (
	"hash/maphash"
	"maps"
	"unsafe"
)

// posting links an object into the list of one term.
type posting struct {
	prev, next *posting
	object     *Object
}

const (
	postingSize = int64(unsafe.Sizeof(posting{}))
	termSize    = 32 // a map slot of 17 bytes, at a Go map's average load
)

// index finds objects by a term, a target or a tag, in time proportional to
// the matches. Terms are known by their hash, so a caller checks each match.
type index struct {
	seed   maphash.Seed
	shards [64]indexShard
}

// A Go map never gives memory back, so a shard is rebuilt when half of it has
// gone. Sharding keeps that rebuild short.
type indexShard struct {
	heads map[uint64]*posting
	peak  int
}

func (x *index) shard(term string) (*indexShard, uint64) {
	hash := maphash.String(x.seed, term)
	return &x.shards[hash%uint64(len(x.shards))], hash
}

func (x *index) add(term string, p *posting, o *Object) {
	shard, hash := x.shard(term)
	if shard.heads == nil {
		shard.heads = map[uint64]*posting{}
	}
	*p = posting{next: shard.heads[hash], object: o}
	if p.next != nil {
		p.next.prev = p
	}
	shard.heads[hash] = p
	shard.peak = max(shard.peak, len(shard.heads))
}

func (x *index) remove(term string, p *posting) {
	shard, hash := x.shard(term)
	if p.next != nil {
		p.next.prev = p.prev
	}
	switch {
	case p.prev != nil:
		p.prev.next = p.next
	case p.next != nil:
		shard.heads[hash] = p.next
	default:
		delete(shard.heads, hash)
	}
	*p = posting{}
	if len(shard.heads) < shard.peak/2 {
		heads := make(map[uint64]*posting, len(shard.heads))
		maps.Copy(heads, shard.heads)
		shard.heads, shard.peak = heads, len(heads)
	}
}

func (x *index) find(term string) (found []*Object) {
	shard, hash := x.shard(term)
	for p := shard.heads[hash]; p != nil; p = p.next {
		found = append(found, p.object)
	}
	return found
}
