package store

import (
	"iter"
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Purge removes the responses that any of its selectors picks.
type Purge struct {
	Selectors []Selector `json:"selectors"`
	Soft      bool       `json:"soft,omitempty"` // make them stale instead
}

// Prepared returns the purge in the form that Coverage expects.
func (p Purge) Prepared() Purge {
	p.Selectors = slices.Clone(p.Selectors)
	for i, sel := range p.Selectors {
		p.Selectors[i] = sel.prepared()
	}
	return p
}

// Coverage returns a test of whether a prepared purge picks r under key. A nil r
// is a response whose tags are not known yet.
func Coverage(key string, r *Response) func(*Purge) bool {
	sub := subjectOf(key)
	return func(p *Purge) bool { return p.covers(&sub, r) }
}

func (p *Purge) covers(sub *subject, r *Response) bool {
	for i := range p.Selectors {
		if sel := &p.Selectors[i]; sel.coversKey(sub) && sel.coversResponse(r) {
			return true
		}
	}
	return false
}

// record is a link in the purge log. The log only points forward, so the
// garbage collector keeps exactly the part that some Mark can still reach.
type record struct {
	purge Purge
	next  atomic.Pointer[record]
	done  bool // guarded by Store.mu
}

// Mark is a place in the purge sequence. A fill takes one before it looks at
// the store or asks the upstream, and is void if a later purge covers it.
type Mark struct{ last *record }

// Mark returns the place before every purge that has not finished. One that is
// still running counts as later: the caller may yet find what it is removing,
// and must not bring that back on the strength of a 304.
func (s *Store) Mark() Mark { return Mark{s.settled.Load()} }

// Advance moves the mark over the purges that do not cover r under key, and
// reports whether it stopped at one that does. A nil r is a response whose tags
// are not known yet.
func (m *Mark) Advance(key string, r *Response) (covered bool) {
	next := m.last.next.Load()
	if next == nil {
		return false
	}
	for sub := subjectOf(key); next != nil; next = next.next.Load() {
		if next.purge.covers(&sub, r) {
			return true
		}
		m.last = next
	}
	return false
}

// Purge carries out p and returns how many responses it reached. It is logged
// first: a fill that commits earlier is found by the search, and one that
// commits later finds the record.
func (s *Store) Purge(p Purge) (purged int) {
	rec := &record{purge: p.Prepared()}
	s.mu.Lock()
	s.latest.next.Store(rec)
	s.latest = rec
	s.mu.Unlock()
	defer s.settle(rec)

	for res := range s.candidates(rec.purge.Selectors) {
		sub := subjectOf(res.key)
		if rec.purge.covers(&sub, nil) {
			purged += s.purgeResource(res, &sub, &rec.purge)
		}
	}
	return purged
}

func (s *Store) settle(rec *record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rec.done = true
	for next := s.settled.Load().next.Load(); next != nil && next.done; next = next.next.Load() {
		s.settled.Store(next)
	}
}

// candidates yields, once each, every resource that a selector may pick: from
// the indexes if each names a target or a tag, and otherwise all.
func (s *Store) candidates(selectors []Selector) iter.Seq[*resource] {
	return func(yield func(*resource) bool) {
		if slices.ContainsFunc(selectors, func(sel Selector) bool { return sel.Target == "" && sel.Tag == "" }) {
			for _, shelf := range []*shelf{s.good, s.notes} {
				for _, res := range shelf.All() {
					if !yield(res) {
						return
					}
				}
			}
			return
		}
		seen := map[*resource]bool{}
		for i := range selectors {
			for _, res := range s.indexed(&selectors[i]) {
				if !seen[res] && !yield(res) {
					return
				}
				seen[res] = true
			}
		}
	}
}

func (s *Store) indexed(sel *Selector) []*resource {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sel.Target != "" {
		return s.targets.find(sel.Target)
	}
	return s.tags.find(sel.Tag)
}

func (s *Store) purgeResource(res *resource, sub *subject, p *Purge) (purged int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	variants := res.variants()
	var shelf *shelf
	for i, r := range variants {
		if !p.covers(sub, r) {
			continue
		}
		shelf, variants[i] = s.shelf(r.Kind), nil
		if r.Kind.Served() && r.Left(now) > 0 {
			purged++
		}
		if p.Soft && r.Kind == Good {
			stale := r.Clone().Compact()
			if age := r.Age(now); r.Fresh(age) {
				stale.Lifetime, stale.Source = age, rfc9111.FromSoftPurge
			}
			variants[i] = stale
		}
	}
	if shelf != nil {
		s.write(shelf, res, variants)
	}
	return purged
}

// Select yields the responses and notes that any selector picks, each with its key,
// and counts no access.
func (s *Store) Select(selectors ...Selector) iter.Seq2[string, *Response] {
	p := Purge{Selectors: selectors}.Prepared()
	return func(yield func(string, *Response) bool) {
		now := s.now()
		for res := range s.candidates(p.Selectors) {
			sub := subjectOf(res.key)
			for r := res.first.Load(); r != nil; r = r.next.Load() {
				if r.Left(now) > 0 && p.covers(&sub, r) && !yield(res.key, r) {
					return
				}
			}
		}
	}
}
