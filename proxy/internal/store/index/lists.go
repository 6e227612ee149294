// Package index finds stored objects by their target or by a tag, in time proportional to
// the matches. The objects hold their own postings, so removing one needs no search.
//
// The caller guards an index with a lock, and holds that during every call.
package index

import (
	"hash/maphash"
	"maps"
	"runtime"
	"slices"
	"sync"
	"unsafe"
)

// Posting links an object into the list of one term, which runs from the oldest to
// the newest. The first one's prev is the last. It must not move while it is listed.
type Posting[T any] struct {
	prev, next *Posting[T]
	object     *T // nil in a reader's bookmark
}

// Listed reports whether the posting has been added to an index, and not yet removed.
func (p *Posting[T]) Listed() bool { return p.object != nil }

const (
	// PostingSize is the memory of a Posting.
	PostingSize = int64(unsafe.Sizeof(Posting[struct{}]{}))
	// TermSize is the memory of a list: a map slot of 17 bytes, at a Go map's average load.
	TermSize = 32
	// batchSize is how many postings are read each time that the lock is held.
	batchSize = 1024
)

// term is the hash of a target or a tag. Two may collide, so a caller checks each match.
type term uint64

// lists has a list of postings for each term.
type lists[T any] struct {
	seed   maphash.Seed
	shards [64]shard[T]
}

// A Go map never gives memory back, so a shard is rebuilt when half of it has
// gone. Sharding keeps that rebuild short.
type shard[T any] struct {
	heads map[term]*Posting[T]
	peak  int
}

func (x *lists[T]) term(text string) term { return term(maphash.String(x.seed, text)) }

func (x *lists[T]) shard(t term) *shard[T] { return &x.shards[t%term(len(x.shards))] }

func (x *lists[T]) add(t term, p *Posting[T], o *T) {
	s := x.shard(t)
	s.append(t, s.heads[t], p, o)
}

// addIfFewer is add, unless the term has as many postings as limit already.
func (x *lists[T]) addIfFewer(limit int, t term, p *Posting[T], o *T) (added bool) {
	s := x.shard(t)
	head := s.heads[t]
	for other := head; other != nil; other = other.next {
		limit--
		if limit == 0 {
			return false
		}
	}
	s.append(t, head, p, o)
	return true
}

func (s *shard[T]) append(t term, head, p *Posting[T], o *T) {
	if head != nil {
		*p = Posting[T]{prev: head.prev, object: o}
		head.prev.next, head.prev = p, p
		return
	}
	if s.heads == nil {
		s.heads = map[term]*Posting[T]{}
	}
	*p = Posting[T]{prev: p, object: o}
	s.heads[t] = p
	s.peak = max(s.peak, len(s.heads))
}

func (x *lists[T]) remove(t term, p *Posting[T]) {
	s := x.shard(t)
	switch first, last := p.prev.next != p, p.next == nil; {
	case first && last:
		delete(s.heads, t)
	case first:
		s.heads[t], p.next.prev = p.next, p.prev
	case last:
		s.heads[t].prev, p.prev.next = p.prev, nil
	default:
		p.prev.next, p.next.prev = p.next, p.prev
	}
	*p = Posting[T]{}
	if len(s.heads) < s.peak/2 {
		heads := make(map[term]*Posting[T], len(s.heads))
		maps.Copy(heads, s.heads)
		s.heads, s.peak = heads, len(heads)
	}
}

// Len counts the postings, by walking all of them.
func (x *lists[T]) Len() (postings int) {
	for i := range x.shards {
		for _, p := range x.shards[i].heads {
			for ; p != nil; p = p.next {
				postings++
			}
		}
	}
	return postings
}

// read appends the objects under a term to found. Between batches it releases the lock that
// the caller holds, and reports whether it has. An object that is replaced meanwhile is not
// missed, because what replaces it joins the end of the list.
func (x *lists[T]) read(found []*T, t term, held sync.Locker) (_ []*T, interrupted bool) {
	found, bookmark := x.readBatch(found, t, nil)
	interrupted = bookmark != nil
	for bookmark != nil {
		held.Unlock()
		found = slices.Grow(found, batchSize)
		runtime.Gosched() // a writer that is waiting goes first
		held.Lock()
		found, bookmark = x.readBatch(found, t, bookmark)
	}
	return found, interrupted
}

// readBatch appends a batch of the objects under a term to found, from the start or from
// a bookmark. If there are more, it returns the bookmark that the caller must go on from.
func (x *lists[T]) readBatch(found []*T, t term, bookmark *Posting[T]) ([]*T, *Posting[T]) {
	p := x.shard(t).heads[t]
	if bookmark != nil {
		p = bookmark.next
		x.remove(t, bookmark)
	}
	for n := 1; p != nil; p, n = p.next, n+1 {
		if p.object != nil {
			found = append(found, p.object)
		}
		if n == batchSize && p.next != nil {
			bookmark = &Posting[T]{prev: p, next: p.next}
			p.next.prev, p.next = bookmark, bookmark
			return found, bookmark
		}
	}
	return found, nil
}
