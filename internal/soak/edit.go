package soak

import (
	"math/rand/v2"
	"time"
)

// Edit is a change of pages at the site, and the purge that has to follow it.
type Edit struct {
	Kind  string // url, prefix, tag or all
	Value string
	Soft  bool

	versions map[*Page]int64
}

// NextEdit waits a moment, and then changes some pages. It returns nil if there is
// nothing to purge, as during a lull in which pages grow old and the cache fills.
func (s *Site) NextEdit(random *rand.Rand) *Edit {
	time.Sleep(time.Duration(random.Int64N(int64(20 * time.Millisecond))))
	if s.now()%(6*time.Second) > 3*time.Second {
		return nil
	}
	chosen := s.pick(random)
	if random.IntN(4) > 0 { // most edits aim at a fetch in flight
		select {
		case chosen = <-s.Stalling:
			// Fetches that are sent in one instant arrive in any order, so no cache could tell
			// which of them an edit in that instant had come before.
			time.Sleep(time.Nanosecond)
		case <-time.After(50 * time.Millisecond):
		}
	}
	e := &Edit{Kind: "url", Value: chosen.Path, versions: map[*Page]int64{}}
	covers := func(p *Page) bool { return p == chosen }
	switch n := random.IntN(200); {
	case n == 0:
		e.Kind, e.Value, covers = "all", "true", func(*Page) bool { return true }
	case n < 10:
		e.Kind, e.Value, covers = "prefix", "/"+chosen.name+"/", func(p *Page) bool { return p.name == chosen.name }
	case n < 40:
		e.Kind, e.Value, covers = "tag", chosen.tag, func(p *Page) bool { return p.tag == chosen.tag }
	}
	if random.IntN(5) == 0 { // this change is never purged, and shows only as pages expire
		chosen.version.Add(1)
		return nil
	}
	for _, p := range s.pages {
		if covers(p) {
			p.purges.Add(1)
			e.versions[p] = p.version.Add(1)
		}
	}
	e.Soft = random.IntN(5) == 0
	return e
}

// Purged tells the oracle that every replica has carried out the edit's purge.
func (s *Site) Purged(e *Edit) {
	kind := e.Kind
	for p, version := range e.versions {
		if e.Soft {
			kind = "soft"
			p.softPurged.raise(version)
		} else {
			p.purged.raise(version)
		}
	}
	s.Counts.Add("purges", kind)
}
