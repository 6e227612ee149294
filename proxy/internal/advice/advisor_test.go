package advice

import (
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

var (
	stored = &store.Object{Status: 200, Freshness: rfc9111.Freshness{Lifetime: time.Hour}, Extra: &store.Extra{}}
	hit    = &engine.Result{Outcome: vocab.Hit, Object: stored}
	missed = &engine.Result{Outcome: vocab.Miss, Forward: "uri-miss", Object: stored}
	passed = &engine.Result{Outcome: vocab.Pass, Reason: vocab.Cookie, Response: &message.Response{Status: 200}}
)

var (
	planner, _ = cache.Open(cache.Options{Store: store.Options{Budget: 1 << 20, Now: time.Now}, Log: slog.New(slog.DiscardHandler)})
	noRules    = cache.NewPolicy(cache.Policy{})
)

func observe(a *Advisor, r *cache.Answer, result *engine.Result) {
	r.Result = *result
	a.Observe(r, "", 0)
}

func routed(target, cookies string) *cache.Answer {
	req := &message.Request{Method: "GET", Scheme: "http", Host: "shop.example", Target: target}
	if cookies != "" {
		req.Header = message.Header{{Name: "Cookie", Value: cookies}}
	}
	r := planner.NewAnswer(nil)
	r.Begin(req)
	r.Apply(noRules, nil)
	return r
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestAFloodOfNamesTakesLittleMemoryAndHidesNoCause(t *testing.T) {
	before, a := liveHeap(), New(1<<40)
	for i := range 40_000 {
		observe(a, routed(fmt.Sprint("/", i, strings.Repeat("x", 300), "?utm_", i, "=1"), ""), missed)
		observe(a, routed("/hot", fmt.Sprint("notice=1; c", i, "=1")), passed)
	}
	if grown := liveHeap() - before; grown > 4<<20 {
		t.Errorf("the advisor takes %d bytes", grown)
	}
	if r := a.Report(Situation{}); len(r.Advice) != 1 || fmt.Sprint(r.Advice[0].Names, r.Advice[0].Share) != "[notice] 0.5" {
		t.Errorf("the advice is %+v", r.Advice)
	}
	if got := a.Busiest(1); fmt.Sprint(got) != "[{http://shop.example/hot 0.5 0}]" {
		t.Errorf("the busiest are %v", got)
	}
}

func TestHeavyTrafficIsSampledAndOldTrafficFades(t *testing.T) {
	a, page, withCookie := New(1<<20), routed("/", ""), routed("/", "notice=1")
	second := func(hits, passes int) {
		for range hits {
			observe(a, page, hit)
		}
		for range passes {
			observe(a, withCookie, passed)
		}
		a.Tick()
	}
	for range 5 {
		second(30_000, 10_000)
	}
	if share := a.Report(Situation{}).Advice[0].Share; a.period.Load() != 16 || math.Abs(share-0.25) > 0.03 {
		t.Errorf("one request in %d gives a share of %v", a.period.Load(), share)
	}
	for range 10 * halfLife {
		second(20, 0)
	}
	if r := a.Report(Situation{}); a.period.Load() != 1 || len(r.Advice) > 0 {
		t.Errorf("one request in %d gives %+v", a.period.Load(), r.Advice)
	}
}

func TestCurveCountsWhatExpiresAtEverySize(t *testing.T) {
	a, r := New(1<<20), routed("/", "")
	for i := range 10 {
		observe(a, r, &engine.Result{Object: stored, Time: time.Unix(0, 0).Add(time.Duration(i) * 31 * time.Minute)})
	}
	for i := range quarters {
		if n := a.curve.miniatures[i].misses.Load(); n != 5 {
			t.Errorf("size %d had %d misses", i, n)
		}
	}
}

// BenchmarkObserveHit is what advice adds to a hit at 80,000 requests a second. The
// curve's sample has every key while there are few.
func BenchmarkObserveHit(b *testing.B) {
	for _, keys := range []int{1, 1000, 100_000} {
		b.Run(fmt.Sprint("keys=", keys), func(b *testing.B) {
			a, routes := New(1<<30), make([]*cache.Answer, keys)
			for i := range routes {
				routes[i] = routed(fmt.Sprint("/products/", i), "")
				observe(a, routes[i], missed)
			}
			a.period.Store(32)
			r := routed("/", "") // one is reused, as in a server
			for i := 0; b.Loop(); i++ {
				r.Key = routes[i%keys].Key
				observe(a, r, hit)
			}
		})
	}
}
