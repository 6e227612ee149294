// Package store keeps responses in memory within one budget: their variants,
// the indexes that find them by URL and tag, purging, and their stored form.
//
// Readers take no lock. Writers take Store.mu, which keeps the caches, the
// indexes and the purge log in step.
package store

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// MaxVariants is how many responses one key holds.
const MaxVariants = 64

// notesShare is the part of the budget that notes may take. They live in a
// cache of their own so that a flood of them displaces few good responses.
const notesShare = 16

// resource is everything stored under one key.
type resource struct {
	key    string
	first  atomic.Pointer[Response] // the newest variant; nil once removed
	target posting
}

type shelf = cachecore.Cache[string, *resource]

// Store is the local cache.
type Store struct {
	good, notes       *shelf
	budget, maxObject int64
	now               func() time.Time

	lent    atomic.Int64 // bytes of large bodies outside the cache
	entries atomic.Int64
	settled atomic.Pointer[record] // it and all purges before it have finished

	mu            sync.Mutex
	targets, tags index
	latest        *record
	reserved      int64     // what good has been told to leave free
	writing       *resource // the one being Set, which does its own cleaning up
}

// New returns an empty store.
func New(budget, maxObject int64, now func() time.Time) *Store {
	s := &Store{budget: budget, maxObject: maxObject, now: now, latest: &record{}}
	s.settled.Store(s.latest)
	s.targets.seed, s.tags.seed = maphash.MakeSeed(), maphash.MakeSeed()
	options := cachecore.Options[string, *resource]{MaxBytes: budget, Now: now, OnRemove: s.removed}
	s.good = cachecore.New(options)
	options.MaxBytes = budget / notesShare
	s.notes = cachecore.New(options)
	return s
}

// Find returns the good response that a request selects, fresh or not, and
// counts the access. If there are only other variants, vary is theirs.
func (s *Store) Find(key string, a *Asker) (r *Response, vary string) {
	res, _ := s.good.Get(key)
	return res.choose(a)
}

// Peek is Find without counting the access.
func (s *Store) Peek(key string, a *Asker) (r *Response, vary string) {
	res, _ := s.good.Peek(key)
	return res.choose(a)
}

// Note returns the note that a request selects, if it is in force.
func (s *Store) Note(key string, a *Asker, now time.Time) *Response {
	res, _ := s.notes.Get(key)
	if r, _ := res.choose(a); r != nil && r.Fresh(r.Age(now)) {
		return r
	}
	return nil
}

func (res *resource) choose(a *Asker) (r *Response, vary string) {
	if res == nil {
		return nil, ""
	}
	first := res.first.Load()
	if first == nil {
		return nil, ""
	}
	if first.Vary == "" {
		return first, ""
	}
	if r = a.choose(first); r == nil {
		return nil, first.Vary
	}
	if !r.used.Load() {
		r.used.Store(true)
	}
	return r, r.Vary
}

func (res *resource) variants() (all []*Response) {
	for r := res.first.Load(); r != nil; r = r.next.Load() {
		all = append(all, r)
	}
	return all
}

func (s *Store) shelf(kind Kind) *shelf {
	if kind == Good {
		return s.good
	}
	return s.notes
}

// Put stores r in place of the same variant, unless a purge since mark covers
// it. It returns why r was not stored, or None.
func (s *Store) Put(key string, r *Response, mark Mark) vocab.Reason {
	return s.put(key, r, mark, true)
}

func (s *Store) put(key string, r *Response, mark Mark, replace bool) vocab.Reason {
	// Most of the log is read before the lock is taken, and the rest under it.
	if mark.Advance(key, r) {
		return vocab.Purged
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if mark.Advance(key, r) {
		return vocab.Purged
	}
	if r.Left(s.now()) <= 0 {
		return vocab.Expired
	}
	shelf := s.shelf(r.Kind)
	res, ok := shelf.Peek(key)
	if !ok {
		res = &resource{key: key}
	}
	others := res.variants()
	superseded := func(old *Response) bool { return r.Vary == "" || old.Vary == "" || r.sameVariant(old) }
	if !replace && slices.ContainsFunc(others, superseded) {
		return vocab.NotAdmitted
	}
	others = s.makeRoom(slices.DeleteFunc(others, superseded), r.Size())
	if !s.write(shelf, res, slices.Insert(others, 0, r)) {
		return vocab.NotAdmitted
	}
	return vocab.None
}

// makeRoom drops variants, oldest first, until one more of the given size
// fits. A variant that was used since the last time gets a second chance.
func (s *Store) makeRoom(variants []*Response, size int64) []*Response {
	for _, r := range variants {
		size += r.Size()
	}
	for len(variants) >= MaxVariants || len(variants) > 0 && size > s.budget/2 {
		victim := len(variants) - 1
		for victim > 0 && variants[victim].used.Swap(false) {
			victim--
		}
		size -= variants[victim].Size()
		variants = slices.Delete(variants, victim, victim+1)
	}
	return variants
}

// Update replaces the stored response that old is a copy of by what edit makes
// of it, or removes it if that is nil. It does nothing if old has been replaced.
func (s *Store) Update(key string, old *Response, edit func(current *Response) *Response) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shelf := s.shelf(old.Kind)
	res, ok := shelf.Peek(key)
	if !ok {
		return
	}
	variants := res.variants()
	// Soft purging and compressing make copies, which are still the same response.
	i := slices.IndexFunc(variants, func(r *Response) bool { return r.sameVariant(old) && r.Born == old.Born })
	if i >= 0 {
		variants[i] = edit(variants[i])
		s.write(shelf, res, variants)
	}
}

// Remove is Update with nothing in place of old.
func (s *Store) Remove(key string, old *Response) {
	s.Update(key, old, func(*Response) *Response { return nil })
}

// write makes variants, less those that are nil or spent, the content of res.
// It reports whether the cache holds res afterwards.
func (s *Store) write(shelf *shelf, res *resource, variants []*Response) bool {
	defer s.balance()
	now := s.now()
	variants = slices.DeleteFunc(variants, func(r *Response) bool { return r == nil || r.Left(now) <= 0 })
	s.link(res, variants)
	if len(variants) == 0 {
		shelf.Delete(res.key)
		return false
	}
	size := keySize(res.key)
	var ttl time.Duration
	for _, r := range variants {
		size, ttl = size+r.Size(), max(ttl, r.Left(now))
	}
	s.writing = res
	s.balance() // a body that was on loan is about to be charged as stored
	stored := shelf.Set(res.key, res, size, ttl)
	s.writing = nil
	if !stored {
		s.link(res, nil)
	}
	return stored
}

// keySize is the memory that a key takes beside its responses.
func keySize(key string) int64 {
	return cachecore.EntryOverhead + allocated(int(unsafe.Sizeof(resource{}))) + termSize + allocated(len(key))
}

// removed is the caches' callback. They call it only from their writing
// methods, so s.mu is held.
func (s *Store) removed(_ string, res *resource, _ cachecore.Cause) {
	if res != s.writing {
		s.link(res, nil)
	}
}

// link is the one place where a resource's variants, its index entries and the
// count of entries change.
func (s *Store) link(res *resource, variants []*Response) {
	before := res.variants()
	var next *Response
	for _, r := range slices.Backward(variants) {
		if !slices.Contains(before, r) {
			s.enter(res, r)
		}
		r.next.Store(next)
		next = r
	}
	res.first.Store(next)
	for _, r := range before {
		if !slices.Contains(variants, r) {
			s.leave(r)
		}
	}
	if was, is := len(before) > 0, len(variants) > 0; is && !was {
		s.targets.add(canonical(keying.Split(res.key).Target), &res.target, res)
	} else if was && !is {
		s.targets.remove(canonical(keying.Split(res.key).Target), &res.target)
	}
}

func (s *Store) enter(res *resource, r *Response) {
	s.count(r, +1)
	if r.Tags == "" {
		return
	}
	r.postings = make([]posting, r.Tags.count())
	i := 0
	for tag := range r.Tags.All() {
		s.tags.add(tag, &r.postings[i], res)
		i++
	}
}

func (s *Store) leave(r *Response) {
	s.count(r, -1)
	// A slow client may hold r for long, and must not pin the older variants.
	r.next.Store(nil)
	i := 0
	for tag := range r.Tags.All() {
		s.tags.remove(tag, &r.postings[i])
		i++
	}
}

func (s *Store) count(r *Response, delta int) {
	if r.Kind.Served() {
		s.entries.Add(int64(delta))
	}
	r.Loan.countStored(delta)
	for _, e := range r.Encoded {
		if e.Form != nil {
			e.Form.Loan.countStored(delta)
		}
	}
}

// balance has the cache of good responses leave room for notes and loans.
// Evicting a body that is being read adds to the loans, hence the loop.
func (s *Store) balance() {
	for {
		outside := s.lent.Load() + s.notes.Stats().Bytes
		if outside == s.reserved {
			return
		}
		s.reserved = outside
		s.good.Reserve(outside)
	}
}

func (s *Store) bytes() int64 { return s.good.Stats().Bytes + s.notes.Stats().Bytes }

// Sweep reclaims what has expired and what finished loans have freed.
func (s *Store) Sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.good.Expire()
	s.notes.Expire()
	s.balance()
}

// Stats is the store's occupancy and turnover.
type Stats struct {
	Entries, Bytes, Lent               int64
	Evictions, Rejections, Expirations uint64
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	good, notes := s.good.Stats(), s.notes.Stats()
	return Stats{
		Entries: s.entries.Load(), Bytes: good.Bytes + notes.Bytes, Lent: s.lent.Load(),
		Evictions: good.Evictions, Rejections: good.Rejections, Expirations: good.Expirations,
	}
}
