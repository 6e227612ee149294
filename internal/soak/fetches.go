package soak

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
)

// Crowd is many anonymous GETs for one variant of a page that can be stored.
type Crowd struct {
	page           *Page
	language       string
	faults, purges int64 // the page's counts when the crowd began

	fetching atomic.Int64 // its requests at the site that have no header yet
	most     floor
}

// NewCrowd picks a page for a crowd. Larder must store bodies of up to maxObject bytes
// whole.
func (s *Site) NewCrowd(random *rand.Rand, maxObject int) *Crowd {
	const firstLine = 100
	for {
		if p := s.pick(random); p.lifetime > 0 && !p.personal && p.largest+firstLine <= maxObject {
			return &Crowd{page: p, language: "en", faults: p.faultsSeen.Load(), purges: p.purges.Load()}
		}
	}
}

// NewVisitIn returns one of a crowd's requests.
func (s *Site) NewVisitIn(c *Crowd, random *rand.Rand) *Visit {
	return s.complete(random, &Visit{Page: c.page, language: c.language, user: "nobody", crowd: c})
}

// arrive notes a request at the site against the visit that it was made from. The
// function that it returns, if any, notes the answer.
func (s *Site) arrive(method string, request http.Header) (answered func()) {
	found, ok := s.open.Load(request.Get("X-Visit"))
	if !ok {
		return nil
	}
	v := found.(*Visit)
	v.arrivals.Add(1)
	if method != v.Method || request.Get("Range") != v.Header.Get("Range") || request.Get("If-None-Match") != v.validator {
		v.changed.Add(1)
	}
	if v.crowd == nil {
		return nil
	}
	v.crowd.most.raise(v.crowd.fetching.Add(1))
	return func() { v.crowd.fetching.Add(-1) }
}

// judgeArrivals checks that a request for what cannot be cached has reached the site
// once at most, and as it was sent.
func (o *Oracle) judgeArrivals(v *Visit, a *Answer) {
	if !v.Page.passes {
		return
	}
	if arrivals, changed := v.arrivals.Load(), v.changed.Load(); arrivals > 1 || changed > 0 {
		o.Violation("rewritten", v, a, fmt.Sprintf("it arrived %d times, of which %d changed", arrivals, changed))
	}
}

// JudgeCrowd checks that a crowd, all of whose visits have ended, never had more than
// two fetches waiting for the site at once. Purges of its page may double that, and
// each fault that Larder met meanwhile may add one.
func (o *Oracle) JudgeCrowd(c *Crowd) {
	o.Counts.Add("requests", "crowds")
	most, faults, purges := c.most.Load(), c.page.faults.Load()-c.faults, c.page.purges.Load()-c.purges
	allowed := 2 + min(purges, 2)
	if c.page.varies { // as other variants come and go, some requests know its Vary and some do not
		allowed *= 2
	}
	if most > allowed+faults {
		o.Violation("stampede", &Visit{Page: c.page}, &Answer{}, fmt.Sprintf("%d fetches at once, with %d purges and %d faults", most, purges, faults))
	}
}
