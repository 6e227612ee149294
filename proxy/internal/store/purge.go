package store

import (
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// Purge carries out p and returns how many responses it reached. It is logged
// first: a fill that commits earlier is found by the search, and one that commits
// later finds the record.
func (s *Store) Purge(p purge.Purge) (purged int) { return s.purge(p, s.disk) }

// PurgeMemory is Purge that spares the disk.
func (s *Store) PurgeMemory(p purge.Purge) (purged int) { return s.purge(p, nil) }

func (s *Store) purge(p purge.Purge, tier *disk.Disk) (purged int) {
	p = p.Prepared()
	var written disk.Position
	s.mu.Lock()
	s.log.Append(&p)
	if tier != nil {
		written = tier.Position()
	}
	s.mu.Unlock()
	defer s.log.Finish(&p)

	inMemory := map[objectID]bool{}
	for o := range s.covered(&p) {
		if s.purgeObject(o, p.Soft) {
			purged++
			if tier != nil && o.Kind == Good {
				inMemory[s.good.idOf(o)] = true
			}
		}
	}
	if tier != nil {
		now := s.opts.Now().Unix()
		tier.Purge(p, written, func(r *disk.Summary) {
			if r.Until >= now && !inMemory[s.good.idOfRecord(r)] {
				purged++
			}
		})
		_ = tier.Sync(true) // A caller that can report a failure calls Store.Sync to learn of it.
	}
	return purged
}

// mayCover reports whether any of the purges may cover a pinned object. It runs no pattern.
func mayCover(purges []*purge.Purge, o *Object) bool {
	subject := o.Subject()
	subject = subject.WithoutPatterns()
	return slices.ContainsFunc(purges, func(p *purge.Purge) bool { return p.Covers(&subject) })
}

// purgeObject removes the stored copy of o or makes it stale, and reports whether
// it was one that clients could get.
func (s *Store) purgeObject(o *Object, soft bool) (served bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o = s.partition(o).current(o)
	if o == nil {
		return false
	}
	now := s.opts.Now()
	if !soft || o.Kind != Good {
		s.delete(o)
	} else {
		// A copy replaces even one that is stale already, to end its back-off, and so
		// that a fill that started from the old one is not joined.
		stale := o.Clone().Compact()
		defer stale.Release()
		stale.makeStale(o.Age(now))
		s.insert(stale, o)
	}
	return o.Kind.Served() && o.Left(now) > 0
}

// makeStale is a soft purge at some age, of an object that nobody else sees yet.
func (o *Object) makeStale(age time.Duration) {
	if o.Fresh(age) {
		o.Lifetime = age
	} else if !o.Shareable() {
		return
	}
	o.Source = rfc9111.FromSoftPurge // A stale response is marked too, or a rule with a longer lifetime would revive it.
}
