package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

type clock struct{ nanos atomic.Int64 }

func (c *clock) now() time.Time { return time.Unix(1e9, c.nanos.Load()) }

// page is a response as the model knows it.
type page struct {
	host, target string
	flavour      string // the request field it varies by; empty if it does not vary
	tag          string
	kind         Kind
}

func (p page) key() string { return "http://" + p.host + p.target }

func (p page) selector() *VariantSelector {
	return &VariantSelector{Header: message.Header{{Name: "Flavour", Value: p.flavour}}}
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func randomPage(rng *rand.Rand) page {
	return page{
		host: pick(rng, "a.test", "b.test:8080"), target: fmt.Sprintf("/%d/%d", rng.IntN(4), rng.IntN(4)),
		flavour: pick(rng, "", "x", "y", "z"), tag: pick(rng, "", "t1", "t12", "t2", "t3"),
		kind: pick(rng, Good, Good, Good, Good, Negative, Marker),
	}
}

var zeros [2 * body.ChunkSize]byte

func newStore(budget int64, now func() time.Time) *Store {
	return New(Options{Budget: budget, MaxObject: 1 << 20, Now: now, Poison: true})
}

// put stores an object and lets go of it.
func put(s *Store, o *Object, since purge.Position) vocab.Reason {
	defer o.Release()
	return s.Put(o, since, nil)
}

// isLarge reports whether an object's body is charged outside the cache.
func isLarge(o *Object) bool { return o.Body.Len() > body.ChunkSize }

func (p page) response(s *Store, rng *rand.Rand) *Object {
	size := pick(rng, 0, 100, 3000, len(zeros))
	r := &Object{
		Key: p.key(), Body: s.memory.Copy(zeros[:size]), Born: s.opts.Now().UnixNano(), Kind: p.kind, Extra: &Extra{},
		Freshness: rfc9111.Freshness{Lifetime: time.Duration(1+rng.IntN(30)) * time.Second},
	}
	if p.kind == Good {
		r.IfError = 10 * time.Second
	}
	if p.flavour != "" {
		r.Vary, r.Variant = "flavour", p.selector().Variant("flavour")
	}
	if p.tag != "" {
		r.Tags = purge.Tags(p.tag + "\nany\n")
	}
	return r.Compact()
}

// randomPurge returns a purge and, written independently, what it should cover.
func randomPurge(rng *rand.Rand) (purge.Purge, func(page) bool) {
	like := randomPage(rng)
	name, _, _ := strings.Cut(like.host, ":")
	type option struct {
		selectors []purge.Selector
		covers    func(page) bool
	}
	o := pick(rng,
		option{[]purge.Selector{{Target: like.target}}, func(p page) bool { return p.target == like.target }},
		option{[]purge.Selector{{Host: name, Target: like.target}}, func(p page) bool { return p.key() == like.key() }},
		option{[]purge.Selector{{Prefix: like.target[:3]}}, func(p page) bool { return p.target[:3] == like.target[:3] }},
		option{[]purge.Selector{{Tag: "t1"}}, func(p page) bool { return p.tag == "t1" }},
		option{[]purge.Selector{{Tag: "t2"}, {Target: like.target}}, func(p page) bool { return p.tag == "t2" || p.target == like.target }},
		option{[]purge.Selector{{TagsPattern: regexp.MustCompile("^t3,")}}, func(p page) bool { return p.tag == "t3" }},
		pick(rng,
			option{[]purge.Selector{{Host: name}}, func(p page) bool { return p.host == like.host }},
			option{[]purge.Selector{{}}, func(page) bool { return true }}))
	return purge.Purge{Selectors: o.selectors, Soft: rng.IntN(3) == 0}, o.covers
}

// model is what a store without a budget would hold.
type model struct {
	pages  map[*Object]page
	softly map[*Object]time.Time // the responses that were purged softly, and when each became stale
	purges []func(page) bool
}

func (m *model) expire(now time.Time) {
	maps.DeleteFunc(m.pages, func(r *Object, _ page) bool {
		staleAt, soft := m.softly[r]
		if !soft {
			staleAt = time.Unix(0, r.Born).Add(r.Lifetime)
		}
		return !now.Before(staleAt.Add(r.IfError))
	})
}

func (m *model) put(p page, r *Object) {
	maps.DeleteFunc(m.pages, func(_ *Object, o page) bool {
		return o.key() == p.key() && (o.kind == Good) == (p.kind == Good) && (o.flavour == p.flavour || o.flavour == "" || p.flavour == "")
	})
	m.pages[r] = p
}

func (m *model) purge(covers func(page) bool, soft bool, now time.Time) (purged int) {
	m.purges = append(m.purges, covers)
	for r, p := range m.pages {
		if !covers(p) {
			continue
		}
		if p.kind != Marker {
			purged++
		}
		if _, already := m.softly[r]; !soft || p.kind != Good {
			delete(m.pages, r)
		} else if !already && r.Shareable() {
			m.softly[r] = time.Unix(0, r.Born).Add(min(r.Age(now), r.Lifetime))
		}
	}
	return purged
}

func (m *model) find(asked page) *Object {
	for r, p := range m.pages {
		if p.key() == asked.key() && (p.kind == Good) == (asked.kind == Good) && (p.flavour == "" || p.flavour == asked.flavour) {
			return r
		}
	}
	return nil
}

// With room for everything the store must match the model. With little, it may
// lose responses, but never return one that the model does not.
func TestStoreFollowsModel(t *testing.T) {
	for seed := range uint64(8) {
		roomy := seed%2 == 0
		budget := map[bool]int64{true: 1 << 30, false: 512 << 10}[roomy]
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, c := rand.New(rand.NewPCG(seed, 0)), new(clock)
			s := newStore(budget, c.now)
			m := model{pages: map[*Object]page{}, softly: map[*Object]time.Time{}}
			oldPosition, oldPurges := s.log.Position(), 0
			var reading []*Object
			for step := range 4000 {
				now := time.Unix(1e9, c.nanos.Add(1)) // so that Born tells responses apart
				m.expire(now)
				switch p, n := randomPage(rng), rng.IntN(100); {
				case n < 45:
					since, overtaken := s.log.Position(), false
					if n < 8 {
						since, overtaken = oldPosition, slices.ContainsFunc(m.purges[oldPurges:], func(covers func(page) bool) bool { return covers(p) })
						oldPosition, oldPurges = s.log.Position(), len(m.purges)
					}
					r := p.response(s, rng)
					if got := put(s, r, since); (got == vocab.Purged) != overtaken || roomy && !overtaken && got != vocab.None {
						t.Fatalf("step %d: Put %+v = %q; overtaken: %v", step, p, got, overtaken)
					}
					if !overtaken {
						m.put(p, r)
					}
				case n < 49:
					asked, covers := randomPurge(rng)
					if got, want := s.Purge(asked), m.purge(covers, asked.Soft, now); got > want || roomy && got != want {
						t.Fatalf("step %d: %+v purged %d, want %d", step, asked, got, want)
					}
				case n < 53:
					c.nanos.Add(int64(rng.IntN(5)) * 1e9)
				case n < 55:
					s.Sweep()
				case n < 57:
					if r := m.find(p); r != nil {
						s.Remove(r)
						delete(m.pages, r)
					}
				case n < 59:
					reading = append(reading, &Object{Body: s.memory.Copy(zeros[:]), Extra: plain})
				case n < 64 && len(reading) > 0:
					reading[0].Release()
					reading = reading[1:]
				default:
					got, want := s.Note(p.key(), p.selector(), now), m.find(p)
					if p.kind == Good {
						got.Release()
						got, _ = s.good.get(p.key(), p.selector(), c.now())
					}
					if got == nil {
						if roomy && want != nil {
							t.Fatalf("step %d: %+v is lost", step, p)
						}
						continue
					}
					if _, soft := m.softly[want]; want == nil || got.Born != want.Born || soft != (got.Source == rfc9111.FromSoftPurge) {
						t.Fatalf("step %d: %+v found %+v, want %+v", step, p, got.Freshness, m.pages[want])
					}
					if isLarge(got) && len(reading) < 3 {
						reading = append(reading, got)
					} else {
						got.Release()
					}
				}
				if step%100 == 0 {
					checkBooks(t, s, reading)
				}
			}
			if stats := s.Stats(); roomy == (stats.Evictions > 0) {
				t.Errorf("roomy: %v, yet %+v", roomy, stats)
			}
			checkEmpties(t, s, c, reading)
		})
	}
}

func TestConcurrentUseNeverUndoesAPurge(t *testing.T) {
	c := new(clock)
	s := newStore(1<<20, c.now)
	type finished struct {
		began  int64
		covers func(page) bool
	}
	var (
		wg     sync.WaitGroup
		pages  sync.Map // by Born
		mu     sync.Mutex
		purges []finished
		hits   atomic.Int64
	)
	for seed := range uint64(6) {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 1))
			for range 3000 {
				switch p, n := randomPage(rng), rng.IntN(100); {
				case n < 40: // a fill: the position comes first, and then the response
					since, r := s.log.Position(), p.response(s, rng)
					r.Born = time.Unix(1e9, c.nanos.Add(1)).UnixNano()
					pages.Store(r.Born, p)
					put(s, r, since)
				case n < 44:
					asked, covers := randomPurge(rng)
					began := c.now().UnixNano()
					s.Purge(asked)
					mu.Lock()
					purges = append(purges, finished{began, covers})
					mu.Unlock()
				case n < 46:
					c.nanos.Add(1e9)
					s.Sweep()
				default:
					mu.Lock()
					earlier := purges
					mu.Unlock()
					r, _ := s.good.get(p.key(), p.selector(), c.now())
					if r == nil || !r.Fresh(r.Age(c.now())) {
						r.Release()
						continue
					}
					hits.Add(1)
					if isLarge(r) && r.Body.At(body.ChunkSize)[0] != 0 {
						t.Errorf("the body of %+v was released while it was pinned", p)
					}
					value, _ := pages.Load(r.Born)
					got := value.(page)
					purged := slices.ContainsFunc(earlier, func(f finished) bool { return r.Born <= f.began && f.covers(got) })
					if purged || got.key() != p.key() || got.flavour != "" && got.flavour != p.flavour {
						t.Errorf("%+v found %+v; purged: %v", p, got, purged)
					}
					r.Release()
				}
			}
		})
	}
	wg.Wait()
	if hits.Load() == 0 {
		t.Error("nothing was ever found")
	}
	checkEmpties(t, s, c, nil)
}
