// Package store keeps objects in memory within one budget: their variants, the
// indexes that find them by URL, by tag and in order, and their stored form.
//
// A look-up takes only the read lock of one shard of the directory. Writers take
// Store.mu, which keeps the directory, the policy and the indexes in step.
package store

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/arena"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/index"
)

// notesShare is the part of the budget that notes may take. They live in a
// partition of their own so that a flood of them displaces few good responses.
const notesShare = 16

// Options configure a Store.
type Options struct {
	Budget    int64 // bytes for all that is stored or in flight
	MaxObject int64 // the largest body that is stored whole
	MaxSliced int64 // the largest body that is stored in slices
	Now       func() time.Time
	ChunkSize int64 // zero for body.ChunkSize
	Poison    bool  // see arena.Options
}

// Store is the local cache. It is safe for concurrent use.
type Store struct {
	opts        Options
	good, notes partition
	memory      *body.Memory
	log         *purge.Log
	disk        *disk.Disk // nil for none

	withheld atomic.Int64 // what SetBudget has taken off Options.Budget

	mu           sync.Mutex // guards the fields below, and orders all writes
	targets      *index.Targets[Object]
	tags         *index.Tags[Object]
	order        order
	entries      int64 // the objects that clients are answered from
	slicedHeads  int   // of those, the ones with Slices
	reserved     int64 // what the policy of good has been told to leave free
	defragmenter defragmenter
	closed       bool

	closing    sync.Once
	background sync.WaitGroup // the defragmenter's runs
}

// New returns an empty store.
func New(opts Options) *Store {
	if opts.ChunkSize == 0 {
		opts.ChunkSize = body.ChunkSize
	}
	s := &Store{opts: opts, log: purge.NewLog(logSize(opts.Budget))}
	s.memory = body.NewMemory(body.Options{
		Budget: budget{s}, ChunkSize: opts.ChunkSize, Arena: arena.Options{Spare: slack(opts.Budget), Poison: opts.Poison},
	})
	s.targets, s.tags = index.NewTargets[Object](), index.NewTags[Object]()
	s.order.blocks = make([]block, 1)
	for p, bytes := range map[*partition]int64{&s.good: opts.Budget, &s.notes: opts.Budget / notesShare} {
		p.init()
		p.policy = cachecore.New(cachecore.Options[objectID, *Object]{
			MaxBytes: bytes, Now: opts.Now,
			// The policy calls this only from its writing methods, so s.mu is held.
			OnRemove: func(_ objectID, o *Object, cause cachecore.Cause) {
				if s.disk != nil && cause == cachecore.Evicted && o.Kind == Good && o.used.Load() {
					s.offerToDisk(o, true)
				}
				s.unlink(o)
			},
		})
	}
	return s
}

// Close writes to the disk what is only in memory, closes the disk, empties the store and waits
// for its goroutines. A snapshot has to be saved before that. Objects that are pinned and bodies
// that are open stay readable, and the memory goes back to the system after the last of them.
// A closed store finds and stores nothing.
func (s *Store) Close() {
	s.closing.Do(func() {
		if s.disk != nil {
			s.writeToDisk()
			s.disk.Close()
		}
		s.mu.Lock()
		s.closed = true
		s.good.policy.Clear()
		s.notes.policy.Clear()
		s.mu.Unlock()
		s.background.Wait()
		s.memory.Close()
	})
}

// Memory is where the bodies of objects come from.
func (s *Store) Memory() *body.Memory { return s.memory }

// Log is the log of the purges that the store carries out.
func (s *Store) Log() *purge.Log { return s.log }

// MaxObject is the largest body that is stored whole.
func (s *Store) MaxObject() int64 { return s.opts.MaxObject }

// Note returns the note that a request selects, if it is in force. The caller must
// release it.
func (s *Store) Note(key string, v *VariantSelector, now time.Time) *Object {
	o, _ := s.notes.get(key, v, now)
	return o.IfFresh(now)
}

func (s *Store) partition(o *Object) *partition {
	if o.Kind == Good {
		return &s.good
	}
	return &s.notes
}

// Current returns the stored object that o is a copy of, or nil if that has been
// replaced. The caller must release it.
func (s *Store) Current(o *Object) *Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.partition(o).current(o).Pin()
}

// pinListed returns, pinned, an object that was listed without a pin. If that has gone,
// it returns the copy that has taken its place, or nil.
func (s *Store) pinListed(o *Object) *Object {
	if o.tryPin() {
		return o
	}
	return s.Current(o)
}

// Sweep reclaims what has expired, and the room of bodies that have left flight.
func (s *Store) Sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.good.policy.Expire()
	s.notes.policy.Expire()
	s.balance()
}

// Stats is the store's occupancy and turnover.
type Stats struct {
	Entries, Bytes, InFlight           int64
	Evictions, Rejections, Expirations uint64
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	good := s.good.policy.Stats()
	return Stats{
		Entries: s.entries, Bytes: s.bytes(), InFlight: s.memory.InFlight(),
		Evictions: good.Evictions, Rejections: good.Rejections, Expirations: good.Expirations,
	}
}
