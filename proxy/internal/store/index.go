package store

import (
	"hash/maphash"
	"maps"
	"unsafe"
)

// posting links an object into the list of one term, which runs from the oldest to
// the newest. The first one's prev is the last.
type posting struct {
	prev, next *posting
	object     *Object // nil in a reader's bookmark
}

const (
	postingSize = int64(unsafe.Sizeof(posting{}))
	termSize    = 32 // a map slot of 17 bytes, at a Go map's average load
	// readBatch is how many postings are read each time that the lock is held.
	readBatch = 1024
)

// term is the hash of a target or a tag. Two may collide, so a caller checks each match.
type term uint64

// index finds objects by a term in time proportional to the matches. Its lists are
// guarded by Store.mu.
type index struct {
	seed   maphash.Seed
	shards [64]indexShard
}

// A Go map never gives memory back, so a shard is rebuilt when half of it has
// gone. Sharding keeps that rebuild short.
type indexShard struct {
	heads map[term]*posting
	peak  int
}

func (x *index) term(text string) term { return term(maphash.String(x.seed, text)) }

// qualified returns a term of its own for a pair.
func (x *index) qualified(t term, by string) term { return 31*t + x.term(by) + 1 }

func (x *index) shard(t term) *indexShard { return &x.shards[t%term(len(x.shards))] }

func (x *index) add(t term, p *posting, o *Object) {
	shard := x.shard(t)
	shard.append(t, shard.heads[t], p, o)
}

// addIfFewer is add, unless the term has as many postings as limit already.
func (x *index) addIfFewer(limit int, t term, p *posting, o *Object) (added bool) {
	shard := x.shard(t)
	head := shard.heads[t]
	for other := head; other != nil; other = other.next {
		if limit--; limit == 0 {
			return false
		}
	}
	shard.append(t, head, p, o)
	return true
}

func (s *indexShard) append(t term, head, p *posting, o *Object) {
	if head != nil {
		*p = posting{prev: head.prev, object: o}
		head.prev.next, head.prev = p, p
		return
	}
	if s.heads == nil {
		s.heads = map[term]*posting{}
	}
	*p = posting{prev: p, object: o}
	s.heads[t] = p
	s.peak = max(s.peak, len(s.heads))
}

func (x *index) remove(t term, p *posting) {
	shard := x.shard(t)
	switch first, last := p.prev.next != p, p.next == nil; {
	case first && last:
		delete(shard.heads, t)
	case first:
		shard.heads[t], p.next.prev = p.next, p.prev
	case last:
		shard.heads[t].prev, p.prev.next = p.prev, nil
	default:
		p.prev.next, p.next.prev = p.next, p.prev
	}
	*p = posting{}
	if len(shard.heads) < shard.peak/2 {
		heads := make(map[term]*posting, len(shard.heads))
		maps.Copy(heads, shard.heads)
		shard.heads, shard.peak = heads, len(heads)
	}
}

// read appends a batch of the objects under a term to found, from the start or from
// a bookmark. If there are more, it returns the bookmark that the caller must go on
// from. The lock may be released in between: an object that is replaced meanwhile is
// not missed, because what replaces it joins the end of the list.
func (x *index) read(found []*Object, t term, bookmark *posting) ([]*Object, *posting) {
	p := x.shard(t).heads[t]
	if bookmark != nil {
		p = bookmark.next
		x.remove(t, bookmark)
	}
	for n := 1; p != nil; p, n = p.next, n+1 {
		if p.object != nil {
			found = append(found, p.object)
		}
		if n == readBatch && p.next != nil {
			bookmark = &posting{prev: p, next: p.next}
			p.next.prev, p.next = bookmark, bookmark
			return found, bookmark
		}
	}
	return found, nil
}
