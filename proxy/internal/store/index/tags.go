package index

import (
	"hash/maphash"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Tags finds objects by their tags.
type Tags[T any] struct{ lists[T] }

// NewTags returns an empty index.
func NewTags[T any]() *Tags[T] { return &Tags[T]{lists[T]{seed: maphash.MakeSeed()}} }

// Add lists an object under each of its tags, and returns the postings that Remove needs.
func (x *Tags[T]) Add(o *T, tags purge.Tags) []Posting[T] {
	postings, i := make([]Posting[T], tags.Len()), 0
	for tag := range tags.All() {
		x.add(x.term(tag), &postings[i], o)
		i++
	}
	return postings
}

// Remove undoes the Add that was given these tags and returned these postings.
func (x *Tags[T]) Remove(tags purge.Tags, postings []Posting[T]) {
	i := 0
	for tag := range tags.All() {
		x.remove(x.term(tag), &postings[i])
		i++
	}
}

// Find returns the objects with a tag, and perhaps others. While it reads a long list it
// releases the caller's lock at times. It is then interrupted, and may have found both an
// object and its replacement.
func (x *Tags[T]) Find(tag string, held sync.Locker) (found []*T, interrupted bool) {
	return x.read(nil, x.term(tag), held)
}
