package store

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/index"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func purgeOf(selectors ...purge.Selector) purge.Purge { return purge.Purge{Selectors: selectors} }

func TestURLOfOneTenantMeetsFewOfTheOthers(t *testing.T) {
	const n = 2000
	for _, key := range []func(int) string{tenantKey, forwardedTenantKey} {
		s := newStore(1<<30, new(clock).now)
		for i := range n {
			putKey(s, key(i))
		}
		for _, i := range []int{0, n - 1} {
			sel := purge.Selector{Host: tenantHost(i), Target: "/"}
			if found, _ := s.indexed(&sel); len(found) > index.MaxUncrowded+1 || s.Purge(purgeOf(sel)) != 1 {
				t.Errorf("%q: the purge looks at %d objects, or does not remove one", key(i), len(found))
			}
		}
		if purged := s.Purge(purgeOf(purge.Selector{Target: "/"})); purged != n-2 {
			t.Errorf("the path alone purges %d", purged)
		}
		checkBooks(t, s, nil)
	}
}

func TestHostAndPrefixPassOverOtherBlocks(t *testing.T) {
	s := newStore(1<<30, new(clock).now)
	restock(s, 0, 20_000)
	for i := range tenants {
		putKey(s, tenantKey(i))
	}
	for _, c := range []struct {
		sel     purge.Selector
		matches int
	}{{purge.Selector{Host: tenantHost(1234)}, 1}, {purge.Selector{Host: "example.test", Prefix: "/shop/7/"}, group}} {
		scope, read := purge.NewScope([]purge.Selector{c.sel}), 0
		for sp := range s.spans() {
			if scope.Overlap(sp.stem(), sp.forwarded > 0) != purge.NoKeys {
				read += len(s.within(sp))
			}
		}
		if purged := s.Purge(purgeOf(c.sel)); purged != c.matches || read > 5000 {
			t.Errorf("%+v reads %d objects and purges %d", c.sel, read, purged)
		}
	}
}

func putRandom(s *Store, rng *rand.Rand) {
	key := fmt.Sprintf("%s://%s%s%d%s", pick(rng, "http", "https"), pick(rng, "a", "a:81", "ab", "b"),
		pick(rng, "/a/", "/%61/", "/b+", "/b%20", "/c"), rng.IntN(150), pick(rng, "", "", "\nrule=1"))
	if key[4] == 's' && rng.IntN(4) == 0 {
		key += "\nx-forwarded-host=" + pick(rng, "b", "c:82, a")
	}
	o := newItem(s, key, 0, 0, false, false)
	o.Extra = &Extra{Vary: "flavour", Variant: pick(rng, "x", "y"), Tags: pick[purge.Tags](rng, "", "t\n", "t\nu\n")}
	o.Kind, o.Lifetime = pick(rng, Good, Good, Negative, Marker), time.Duration(1+rng.IntN(8))*time.Second
	put(s, o, s.log.Position())
}

// positions returns, by looking at every object, the responses that a purge covers.
func positions(s *Store, p purge.Purge) (all []string) {
	p = p.Prepared()
	for _, o := range slices.AppendSeq(slices.Collect(s.good.all), s.notes.all) {
		if subject := o.Subject(); o.Kind.Served() && o.Left(s.opts.Now()) > 0 && p.Covers(&subject) {
			all = append(all, o.position())
		}
	}
	slices.Sort(all)
	return all
}

func TestPagesAndPurgesFindWhatAScanFinds(t *testing.T) {
	rng, c := rand.New(rand.NewPCG(3, 3)), new(clock)
	s := newStore(1<<30, c.now)
	random := func() purge.Selector {
		return purge.Selector{
			Host: pick(rng, "", "", "a", "a:81", "b", "c"), Prefix: pick(rng, "", "", "/a/", "/a/1", "/b 2", "/c"), Tag: pick(rng, "", "", "", "t"),
		}
	}
	for range 25 {
		for range 2500 {
			putRandom(s, rng)
		}
		c.nanos.Add(1e9)
		sel, limit := random(), pick(rng, 97, 1000)
		want := positions(s, purgeOf(sel))
		var got []string
		for after, more := "", true; more; more = after != "" {
			page := s.Page(sel, after, limit)
			if page.Total != len(want) || page.Next != "" && len(page.Objects) != limit {
				t.Fatalf("%+v: a page has %d of %d, want %d of %d", sel, len(page.Objects), page.Total, limit, len(want))
			}
			for _, o := range page.Objects {
				got = append(got, o.position())
			}
			after = page.Next
		}
		if !slices.Equal(got, want) {
			t.Fatalf("%+v: the pages hold %d responses, want %d in order", sel, len(got), len(want))
		}
		p := purgeOf(random(), random(), purge.Selector{Host: pick(rng, "", "a", "c"), Target: "/a/1"})
		p.Soft = rng.IntN(3) == 0
		// A soft purge ends these responses too, since they may not be served stale.
		if covered, purged := len(positions(s, p)), s.Purge(p); purged != covered || len(positions(s, p)) > 0 {
			t.Fatalf("%+v purged %d of %d", p, purged, covered)
		}
		s.Sweep()
		checkOrder(t, s, s.good.policy.Stats().Entries+s.notes.policy.Stats().Entries)
	}
	checkEmpties(t, s, c, nil)
	if len(s.order.blocks) != 1 {
		t.Errorf("an empty store keeps %d blocks", len(s.order.blocks))
	}
}

func TestWalkMeetsEachObjectOnceWhileBlocksSplitAndMerge(t *testing.T) {
	const n = 40_000
	s, met := newStore(1<<30, new(clock).now), map[string]int{}
	restock(s, 0, n)
	for sp := range s.spans() {
		if len(met) == 0 {
			for _, o := range slices.Collect(s.good.all) {
				if o.Key[len(o.Key)-1] != '0' {
					s.Remove(o)
				}
			}
			for i := range 3 * group {
				putKey(s, itemKey(i)+"?new")
			}
			met["changed"]++
		}
		for _, o := range s.within(sp) {
			met[o.Key]++
		}
	}
	for i := 0; i < n; i += 10 {
		if met[itemKey(i)] != 1 {
			t.Fatalf("%s was met %d times", itemKey(i), met[itemKey(i)])
		}
	}
}

func TestFillsGoOnThroughPatternsThatDoNotCoverThem(t *testing.T) {
	s := newStore(1<<30, new(clock).now)
	var purger sync.WaitGroup
	var done atomic.Bool
	purger.Go(func() {
		for p := purgeOf(purge.Selector{TargetPattern: regexp.MustCompile("^/other")}); !done.Load(); {
			s.Purge(p)
		}
	})
	for i := range 3000 {
		if reason := put(s, newItem(s, itemKey(i), i, 0, false, false), s.log.Position()); reason != vocab.None {
			t.Errorf("item %d: %s", i, reason)
		}
	}
	done.Store(true)
	purger.Wait()
}
