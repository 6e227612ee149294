package store

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// UnderPolicy returns a response or a negative entry with the lifetimes that a policy gives it,
// or nil if the policy has no use for it. It takes over the pin on o, which may be nil.
func (s *Store) UnderPolicy(o *Object, p *rfc9111.Policy) *Object {
	if o == nil || o.Stamp == p.Stamp && p.Stamp != 0 {
		return o
	}
	return s.rejudge(o, p)
}

// FreshnessUnder returns the lifetimes that a policy gives a pinned object. If the policy would
// not have stored it, ok is false.
func (o *Object) FreshnessUnder(p *rfc9111.Policy) (f rfc9111.Freshness, ok bool) {
	return rfc9111.Rejudge(o.Head.Response(), o.Freshness, time.Unix(0, o.Born), o.Kind == Negative, p)
}

// rejudge is UnderPolicy for an object that another policy may have judged. The copy that
// it makes takes the place of the stored one, so the next request finds nothing to do.
func (s *Store) rejudge(o *Object, p *rfc9111.Policy) *Object {
	freshness, usable := o.FreshnessUnder(p)
	if usable && freshness == o.Freshness {
		return o
	}
	defer o.Release()
	if !usable {
		return nil
	}
	judged := s.withFreshness(o, freshness)
	if judged.Left(s.opts.Now()) <= 0 {
		judged.Release()
		return nil
	}
	return judged
}

// withFreshness returns a copy of o with other lifetimes. If o is stored, the copy replaces it.
func (s *Store) withFreshness(o *Object, f rfc9111.Freshness) *Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.partition(o).current(o)
	if current != nil && current.Freshness == f && !o.OnDisk { // Another request has just done this.
		return current.Pin()
	}
	judged := o.Clone()
	judged.Freshness, judged.OnDisk, judged.diskLength = f, o.OnDisk, o.diskLength
	judged.retryAt.Store(o.retryAt.Load())
	judged.used.Store(o.used.Load())
	judged.Compact()
	if current == o {
		s.insert(judged, current)
	}
	return judged
}

// IfFresh returns o, which may be nil, if it is fresh. If not, it releases o and returns nil.
func (o *Object) IfFresh(now time.Time) *Object {
	if o != nil && !o.Fresh(o.Age(now)) {
		o.Release()
		return nil
	}
	return o
}
