package store

import (
	"cmp"
	"context"
	"time"
)

// Query asks for the good response that a request selects.
type Query struct {
	Key      string
	Selector *VariantSelector
	Now      time.Time
	// Repeated means that the request has looked before, and counts no more toward its key's popularity.
	Repeated bool
	// Compresses means that a text is wanted whole, to be offered in codings.
	Compresses bool
	// Caller is told before Find waits for the disk. If it is nil, only memory is searched.
	Caller interface{ WillWait() context.Context }
}

// Found is the answer to a Query.
type Found struct {
	// Object is the response, fresh or not, or nil. The caller must release it.
	Object *Object
	// Stream is the body of an Object that is too large to be read at once, or nil. The
	// caller must close it.
	Stream *Stream
	// Loaded means that Object was made for this query. A later Peek may find a copy of it, or nothing.
	Loaded bool
	// Vary is that of the response or, if there are only other variants, of the newest of those.
	Vary string
}

// Find looks for a response in memory, and then on the disk.
func (s *Store) Find(q *Query) (found Found) {
	if q.Repeated {
		found.Object, found.Vary = s.Peek(q.Key, q.Selector, q.Now)
	} else {
		found.Object, found.Vary = s.good.get(q.Key, q.Selector, q.Now)
	}
	if found.Object != nil || s.disk == nil || q.Caller == nil {
		return found
	}
	ref, vary := s.disk.Find(q.Key, q.Selector.Variant)
	found.Vary = cmp.Or(found.Vary, vary)
	if ref.Found() {
		q.Caller.WillWait()
		found.Object, found.Stream = s.load(ref, q)
		found.Loaded = found.Object != nil
	}
	return found
}

// Peek is a Find that neither waits nor counts the access, and so searches only memory.
func (s *Store) Peek(key string, v *VariantSelector, now time.Time) (o *Object, vary string) {
	return s.good.find(key, s.good.hash(key), v, now)
}
