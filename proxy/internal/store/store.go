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
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// notesShare is the part of the budget that notes may take. They live in a
// partition of their own so that a flood of them displaces few good responses.
const notesShare = 16

// Options configure a Store.
type Options struct {
	Budget    int64 // for all that is stored or in flight
	MaxObject int64 // the largest body that is stored whole
	MaxSliced int64 // the largest that is stored in slices
	Now       func() time.Time
	ChunkSize int64 // zero for body.ChunkSize
	Poison    bool  // see arena.Options
}

// Store is the local cache.
type Store struct {
	opts        Options
	good, notes partition
	memory      *body.Memory
	log         *purge.Log
	disk        *disk.Disk // nil for none

	withheld atomic.Int64 // of the budget in opts; see SetBudget

	mu           sync.Mutex
	targets      *index.Targets[Object]
	tags         *index.Tags[Object]
	order        order
	entries      int64 // the objects that clients are answered from
	slicedHeads  int   // of those, the ones with Slices
	reserved     int64 // what the policy of good has been told to leave free
	defragmenter defragmenter
}

// New returns an empty store.
func New(opts Options) *Store {
	if opts.ChunkSize == 0 {
		opts.ChunkSize = body.ChunkSize
	}
	s := &Store{opts: opts, log: purge.NewLog(int(min(max(opts.Budget/64, 128<<10), 4<<20)))}
	s.memory = body.NewMemory(body.Options{Budget: budget{s}, ChunkSize: opts.ChunkSize, Arena: arena.Options{Spare: slack(opts.Budget), Poison: opts.Poison}})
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

// Memory is where the bodies of objects come from.
func (s *Store) Memory() *body.Memory { return s.memory }

// Log is the log of the purges that the store carries out.
func (s *Store) Log() *purge.Log { return s.log }

// MaxObject is the largest body that is stored whole.
func (s *Store) MaxObject() int64 { return s.opts.MaxObject }

// Find returns the good response that a request selects, fresh or not, and counts
// the access. The caller must release it. If there are only other variants, vary is
// theirs.
func (s *Store) Find(key string, v *VariantSelector, now time.Time) (o *Object, vary string) {
	return s.good.get(key, v, now)
}

// Peek is Find without counting the access.
func (s *Store) Peek(key string, v *VariantSelector, now time.Time) (o *Object, vary string) {
	return s.good.find(key, s.good.hash(key), v, now)
}

// Note returns the note that a request selects, if it is in force. The caller must
// release it.
func (s *Store) Note(key string, v *VariantSelector, now time.Time) *Object {
	o, _ := s.notes.get(key, v, now)
	if o != nil && !o.Fresh(o.Age(now)) {
		o.Release()
		return nil
	}
	return o
}

func (s *Store) partition(o *Object) *partition {
	if o.Kind == Good {
		return &s.good
	}
	return &s.notes
}

// Put stores o in place of the same variant, unless a purge after since covers it.
// It returns why o was not stored, or None. The caller keeps its pin, and puts no
// object twice. For a new response, MakeWayFor comes first.
func (s *Store) Put(o *Object, since purge.Position) vocab.Reason {
	return s.unlessPurged(o, since, func() vocab.Reason { return s.write(o) })
}

// write offers o to both tiers. The caller holds s.mu.
func (s *Store) write(o *Object) vocab.Reason {
	onDisk := s.disk != nil && o.Kind == Good && s.replaceOnDisk(o)
	if obstacle := s.replace(o); !onDisk {
		return obstacle
	}
	return vocab.None
}

// unlessPurged calls write with s.mu held, if no purge after since covers o.
func (s *Store) unlessPurged(o *Object, since purge.Position, write func() vocab.Reason) vocab.Reason {
	// The log is read without the lock. Records that arrive meanwhile are read under
	// it, unless one needs a pattern to be run: then the lock is given up again.
	subject := o.Subject()
	for {
		if since.Advance(&subject) {
			return vocab.Purged
		}
		quick := subject.WithoutPatterns()
		s.mu.Lock()
		if !since.Advance(&quick) {
			break
		}
		s.mu.Unlock()
	}
	defer s.mu.Unlock()
	if o.Left(s.opts.Now()) <= 0 {
		return vocab.Expired
	}
	return write()
}

// replace stores o as the newest variant of its key.
func (s *Store) replace(o *Object) vocab.Reason {
	p := s.partition(o)
	var room [4]*Object
	others := p.variants(room[:0], o.Key, p.hash(o.Key))
	p.countNewVary(o, others)
	stored := s.insert(o, nil)
	// Even a response that is refused shows those that it supersedes to be outdated.
	for _, old := range others {
		if o.supersedes(old) && !o.sameVariant(old) {
			s.delete(old)
		}
	}
	if !stored {
		return vocab.NotAdmitted
	}
	if len(others) >= MaxVariants {
		if variants := p.variants(nil, o.Key, p.hash(o.Key)); len(variants) > MaxVariants {
			s.delete(leastWanted(variants[1:]))
		}
	}
	return vocab.None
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

// Remove removes the stored object that o is a copy of, unless that has been replaced.
// With a disk, the caller has still to Sync.
func (s *Store) Remove(o *Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if current := s.partition(o).current(o); current != nil {
		s.delete(current)
	}
	s.removeFromDisk(o)
}

// insert offers o to the policy, which drops any older copy of the same variant,
// and reports whether it was taken. It is linked first, so that no look-up finds
// neither: just behind another variant, or as the newest if that is nil.
func (s *Store) insert(o, behind *Object) bool {
	defer s.balance()
	p, left := s.partition(o), o.Left(s.opts.Now())
	if left <= 0 {
		p.policy.Delete(p.idOf(o))
		return false
	}
	o.superseded = behind != nil && behind.superseded && behind.sameVariant(o)
	s.link(o, behind)
	s.balance() // a body that was in flight is about to be charged as stored
	stored := p.policy.Set(p.idOf(o), o, o.charge(), left)
	if !stored {
		s.unlink(o)
	}
	return stored
}

func (s *Store) delete(o *Object) {
	p := s.partition(o)
	p.policy.Delete(p.idOf(o))
	s.balance()
}

// link and unlink are the only places where the directory, the indexes and the
// count of entries change.
func (s *Store) link(o, behind *Object) {
	p := s.partition(o)
	p.add(o.Pin(), p.hash(o.Key), behind)
	s.count(o, +1)
	subject := o.Subject()
	s.targets.Add(o, &o.target, &subject)
	s.order.add(o, subject.Forwarded())
	if o.Tags != "" { // an Extra without tags may be shared, and must not be written to
		o.postings = s.tags.Add(o, o.Tags)
	}
}

func (s *Store) unlink(o *Object) {
	defer o.Release()
	if o.Kind == Slice {
		o.Slices.remove(o)
		return
	}
	p := s.partition(o)
	p.remove(o, p.hash(o.Key))
	s.count(o, -1)
	subject := o.Subject()
	s.targets.Remove(&o.target, &subject)
	s.order.remove(o, subject.Forwarded())
	s.tags.Remove(o.Tags, o.postings)
}

func (s *Store) count(o *Object, delta int) {
	if o.Kind.Served() {
		s.entries += int64(delta)
	}
	if o.Slices != nil {
		s.countHead(o.Slices, delta)
	}
	o.Body.CountStored(delta)
	for _, e := range o.Encoded {
		if e.Form != nil {
			e.Form.Body.CountStored(delta)
		}
	}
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
