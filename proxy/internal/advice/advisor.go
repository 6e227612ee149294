// Package advice watches live traffic in bounded memory, and says which changes would
// gain the most hits. It keeps the names of cookies and parameters but never their
// values, and it applies nothing.
package advice

import (
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const (
	// samplesPerTick is about how many requests a second are looked at.
	samplesPerTick = 4096
	// missCost is how many of those a miss counts for, since its content is read.
	missCost = 8
	// halfLife is the number of ticks after which all counts are halved.
	halfLife = 600
)

// Advisor is safe for concurrent use.
type Advisor struct {
	curve  *curve
	period atomic.Uint32 // one request in so many is looked at; a power of two

	mu         sync.Mutex // guards the fields below
	ticks      int
	recentCost float64 // requests since the last tick, by their cost
	requests   float64 // Like all counts below, it is estimated from the sample, and decays.
	busiest    ranking
	scratch    []byte
	evidence
	signs map[string]float64 // responses, by the application that they point to
}

// New returns an Advisor for a cache of the given size.
func New(budget int64) *Advisor {
	a := &Advisor{curve: newCurve(budget), signs: map[string]float64{}}
	a.seen.seed = maphash.MakeSeed()
	a.period.Store(1)
	return a
}

// sample returns how many requests this one stands for, or zero if it is passed over.
func (a *Advisor) sample() float64 {
	period := a.period.Load()
	if rand.Uint32()&(period-1) != 0 { //nolint:gosec // no secret
		return 0
	}
	return float64(period)
}

// Observe takes note of a request that has been answered, under a named rule, with so many bytes.
func (a *Advisor) Observe(r *cache.Answer, rule string, bytes int64) {
	if r.Result.Abandoned() {
		return
	}
	a.curve.observe(&r.Plan, &r.Result, bytes)
	if weight := a.sample(); weight > 0 {
		a.examine(r, rule, weight)
	}
}

func (a *Advisor) examine(r *cache.Answer, rule string, weight float64) {
	result := &r.Result
	v := visit{Answer: r, rule: rule, weight: weight}
	cost := weight
	if result.Outcome == vocab.Miss {
		v.readContent(a.seen.seed)
		cost *= missCost
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.recentCost += cost
	a.requests += weight
	page := a.busiest.add(a.pageName(r.Request), weight)
	if result.Outcome != vocab.Miss && result.Outcome != vocab.Pass {
		page.marked += weight
	}
	if v.generator != "" {
		a.signs[v.generator] += weight
	}
	if r.Bypass == vocab.None && r.Key != "" {
		a.weigh(&v)
	}
}

// maxPath bounds the memory of the list of busiest pages.
const maxPath = 200

// pageName is a request's URL without its query, which may hold credentials. It is
// valid until the next call.
func (a *Advisor) pageName(req *message.Request) string {
	path := message.PathOf(req.Target)
	a.scratch = keying.AppendKey(a.scratch[:0], req.Scheme, req.Host, path[:min(len(path), maxPath)])
	return message.Borrow(a.scratch)
}

// Tick is to be called every second. It fits the sample to the traffic, and lets old
// traffic fade.
func (a *Advisor) Tick() {
	a.mu.Lock()
	defer a.mu.Unlock()
	// It falls by half at most, so that a pause or a thin sample does not undo it.
	a.period.Store(max(1<<bits.Len32(uint32(a.recentCost/samplesPerTick)), a.period.Load()/2))
	a.recentCost = 0
	a.ticks++
	if a.ticks%halfLife != 0 {
		return
	}
	a.requests /= 2
	a.busiest.halve()
	a.halve()
	for application := range a.signs {
		a.signs[application] /= 2
	}
}

// Page is one of the busiest.
type Page struct {
	URL          string  `json:"url"`           // without its query
	Share        float64 `json:"share"`         // of recent requests
	OffloadRatio float64 `json:"offload_ratio"` // of its own
}

// Busiest returns the pages that have lately had the most requests.
func (a *Advisor) Busiest(n int) []Page {
	a.mu.Lock()
	defer a.mu.Unlock()
	pages := []Page{}
	for _, item := range a.busiest.top(n, nil) {
		pages = append(pages, Page{string(item.name), item.count / a.requests, item.marked / item.count})
	}
	return pages
}
