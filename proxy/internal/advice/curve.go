package advice

import (
	"hash/maphash"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// quarters are the sizes that are simulated, in quarters of the budget.
var quarters = [...]int64{1, 2, 4, 8, 16, 32}

// actual is the index of the budget itself.
const actual = 2

// maxSimulated bounds the entries of all miniatures together, of about 100 bytes each.
const maxSimulated = 24 << 10

// curve estimates the hit ratio at other sizes by miniature simulation (Waldspurger,
// Saemundsson, Ahmad and Park, USENIX ATC 2017). A hash picks a sample of the keys, and
// their requests go to a cache for each size, which has the real policy and is scaled
// down as the sample is. The sample starts as all keys, and is halved whenever the
// miniatures hold too many.
type curve struct {
	budget     int64
	seed       maphash.Seed
	shift      atomic.Uint32 // one key in 1<<shift is in the sample
	miniatures [len(quarters)]miniature

	mu sync.Mutex // held to halve the sample
}

type miniature struct {
	cache  *cachecore.Cache[uint64, int64] // from a digest to when it was fetched, in Unix nanoseconds
	misses atomic.Int64                    // scaled up to all keys
}

func newCurve(budget int64) *curve {
	c := &curve{budget: budget, seed: maphash.MakeSeed()}
	for i := range c.miniatures {
		c.miniatures[i].cache = cachecore.New(cachecore.Options[uint64, int64]{MaxBytes: c.size(i)})
	}
	return c
}

func (c *curve) size(i int) int64 { return min(c.budget, 1<<57) * quarters[i] / 4 }

func inSample(digest uint64, shift uint32) bool { return digest&(1<<shift-1) == 0 }

// access is a request for something that can be stored.
type access struct {
	digest uint64
	now    int64
	// A copy is fresh for the first of these, and served while it is refreshed for the second.
	lifetime, grace time.Duration
}

// observe simulates a request, if its key is in the sample.
func (c *curve) observe(plan *engine.Plan, result *engine.Result, bytes int64) {
	o := result.Object
	refused := o == nil && result.Reason == vocab.NotAdmitted && result.Status() == http.StatusOK
	if !refused && (o == nil || o.Kind != store.Good || result.Reason == vocab.IfError) {
		return
	}
	digest, shift := maphash.String(c.seed, plan.Key), c.shift.Load()
	if !inSample(digest, shift) {
		return
	}
	a := access{digest: digest, now: result.Time.UnixNano(), lifetime: time.Hour} // A refused response's lifetime is not at hand.
	if o != nil {
		a.lifetime, a.grace = o.Lifetime, o.WhileRevalidate
		if o.Variant != "" {
			a.digest ^= maphash.String(c.seed, o.Variant) << 32
		}
	}
	c.simulate(a, shift, func() int64 {
		switch {
		case o == nil:
			return bytes
		case result.Response != nil: // o is without its body
			return o.Cost() + max(bytes, result.Response.Length)
		}
		return o.Cost()
	})
}

func (c *curve) simulate(a access, shift uint32, size func() int64) {
	var charge int64
	for i := range c.miniatures {
		m := &c.miniatures[i]
		fetched, held := m.cache.Get(a.digest)
		age := time.Duration(a.now - fetched)
		if held && age < a.lifetime {
			continue
		}
		if !held || age-a.lifetime >= a.grace {
			m.misses.Add(1 << shift)
		}
		if charge == 0 {
			charge = size()
		}
		m.cache.Set(a.digest, a.now, charge, 0)
	}
	if charge > 0 && a.digest>>60 == 0 { // counting is too dear for every miss
		c.bound()
	}
}

// bound halves the sample if the miniatures hold too many entries.
func (c *curve) bound() {
	if !c.mu.TryLock() {
		return
	}
	defer c.mu.Unlock()
	entries := 0
	for i := range c.miniatures {
		entries += c.miniatures[i].cache.Stats().Entries
	}
	if entries <= maxSimulated {
		return
	}
	shift := c.shift.Add(1)
	for i := range c.miniatures {
		cache := c.miniatures[i].cache
		for digest := range cache.All() {
			if !inSample(digest, shift) {
				cache.Delete(digest)
			}
		}
		cache.Reserve(c.size(i) - c.size(i)>>shift)
	}
}

// Point is the hit ratio that a cache of another size would have had.
type Point struct {
	BudgetBytes int64   `json:"budget_bytes"`
	HitRatio    float64 `json:"hit_ratio"`
}

// points returns the curve, given the real cache's requests, passes aside, and its
// misses. Only the difference from the miniature of the real size is taken from the
// simulation. That cancels most of the sample's error, and what it does not model,
// such as purges.
func (c *curve) points(requests, misses int64) []Point {
	points := make([]Point, len(quarters))
	base := c.miniatures[actual].misses.Load()
	for i := range points {
		points[i].BudgetBytes = c.size(i)
		if requests > 0 {
			points[i].HitRatio = min(max(float64(requests-misses-c.miniatures[i].misses.Load()+base)/float64(requests), 0), 1)
		}
	}
	return points
}
