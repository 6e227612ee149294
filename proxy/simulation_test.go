package proxy

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/route"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// The simulation is the soak without sockets, on the clock of testing/synctest. It
// calls Serve as a listener would, and its origin is an engine.Origin.

var (
	simRequests = flag.Int64("sim-requests", 50_000, "the least number of requests that TestSimulation makes")
	simTime     = flag.Duration("sim-time", 0, "the least time that TestSimulation runs for")
	simSeed     = flag.Uint64("sim-seed", 1, "the seed of TestSimulation's first run; each later run takes the next")
)

const (
	requestsPerRun = 10_000
	// shrink makes bodies and chunks smaller in step, so that a request is cheap and
	// still crosses as many chunks as in the soak.
	shrink = 64
)

func TestSimulation(t *testing.T) {
	rulesFile := filepath.Join(t.TempDir(), "rules.yaml")
	if err := os.WriteFile(rulesFile, []byte(soak.Rules(2)), 0o600); err != nil {
		t.Fatal(err)
	}
	var runs atomic.Int64
	total, began := soak.NewCounts(), time.Now()
	t.Run("workers", func(t *testing.T) {
		for worker := range runtime.GOMAXPROCS(0) {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				for total.Get("violations", "runs") == 0 {
					run := runs.Add(1) - 1
					if run*requestsPerRun >= *simRequests && time.Since(began) >= *simTime {
						return
					}
					simulate(t, *simSeed+uint64(run), rulesFile, total)
				}
			})
		}
	})
	t.Logf("%d runs from seed %d in %v\n%s", total.Get("requests", "runs"), *simSeed, time.Since(began).Round(time.Second), total)
	if !t.Failed() && *simRequests > requestsPerRun && !total.Covers(map[string]string{
		"outcomes": "HIT MISS STALE PASS", "statuses": "200 206 304 500 502 504", "bodies": "whole partial compressed",
		"origin": "stalls resets errors truncations hangs", "purges": "url prefix tag soft",
		"unstored": "purged too-large no-memory not-admitted", "cache": "collapsing evicting", "requests": "crowds", "slices": "200 206",
	}) {
		t.Error("the simulation exercised too little")
	}
}

// simulation is one run: a proxy with settings that follow from the seed, in front
// of the soak's site.
type simulation struct {
	*soak.Oracle
	seed   uint64
	proxy  *Proxy
	origin *simOrigin
}

func simulate(t *testing.T, seed uint64, rulesFile string, total *soak.Counts) {
	fail := func(problem string) {
		total.Add("violations", "runs")
		t.Errorf("seed %d (repeat it with -sim-seed %[1]d -sim-requests 1): %s", seed, problem)
	}
	defer failOnPanic(fail) // synctest panics if a goroutine is stuck for good
	synctest.Test(t, func(*testing.T) {
		defer failOnPanic(fail)
		s := &simulation{seed: seed, Oracle: &soak.Oracle{Site: soak.NewSite(seed, shrink), Report: fail, Exact: true}}
		random := rand.New(rand.NewPCG(seed, 0))
		if err := s.start(random, rulesFile); err != nil {
			fail(err.Error())
			return
		}
		s.run(random)
		s.expectRest()
		total.Merge(s.Counts)
		total.Add("requests", "runs")
	})
}

func failOnPanic(fail func(problem string)) {
	if value := recover(); value != nil {
		fail(fmt.Sprintf("panic: %v\n%s", value, debug.Stack()))
	}
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// upTo returns a random time, exact to the nanosecond so that events seldom coincide.
func upTo(random *rand.Rand, most time.Duration) time.Duration {
	return time.Duration(1 + random.Int64N(int64(most)))
}

// errorLog fails a run for each line that is logged.
type errorLog func(problem string)

func (l errorLog) Write(line []byte) (int, error) {
	l(string(line))
	return len(line), nil
}

func (s *simulation) start(random *rand.Rand, rulesFile string) error {
	environ := []string{"LARDER_UPSTREAM=site.invalid:80", "LARDER_RULES=" + rulesFile}
	for _, setting := range soak.Settings() {
		environ = append(environ, "LARDER_"+setting)
	}
	cfg, err := config.Load(environ)
	if err != nil {
		return err
	}
	// All that the site can store at once takes about 700 KiB.
	cfg.CacheSize = oneOf[config.Size](random, 32<<10, 64<<10, 256<<10, 2<<20)
	cfg.MaxObjectSize = oneOf[config.Size](random, 4<<10, 16<<10, 32<<10)
	s.SlicedAbove = int(min(cfg.CacheSize/8, cfg.MaxObjectSize))
	if random.IntN(3) > 0 { // compressing is slow
		cfg.Compress = nil
	}
	log := zerolog.New(errorLog(s.Report)).Level(zerolog.ErrorLevel)
	s.proxy = newProxy(cfg, log, store.Options{ChunkSize: body.ChunkSize / shrink, MaxSliced: oneOf(random, 0, int64(1<<20), 1<<20), Poison: true})
	s.origin = &simOrigin{site: s.Site, random: rand.New(rand.NewPCG(s.seed, 1)), latency: oneOf[time.Duration](random, 2, 20, 200) * time.Millisecond}
	s.proxy.rules.Store(route.NewTable(cfg, cfg.Rules, s.proxy.name, func(config.Upstreams) engine.Origin { return s.origin }))
	s.proxy.startEngine()
	return nil
}

// run has visitors make requestsPerRun requests, while editors purge.
func (s *simulation) run(random *rand.Rand) {
	var left atomic.Int64
	left.Store(requestsPerRun)
	var wg sync.WaitGroup
	repeat := func(step func(*rand.Rand)) {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		wg.Go(func() {
			defer left.Store(0) // a panic ends the run
			defer failOnPanic(s.Report)
			for left.Load() > 0 {
				step(own)
			}
		})
	}
	visitors := oneOf(random, 8, 32, 128)
	think := oneOf[time.Duration](random, 1, 4) * time.Duration(visitors) * time.Millisecond
	for range visitors {
		client := &simClient{}
		repeat(func(random *rand.Rand) {
			time.Sleep(upTo(random, think))
			if s.visit(client, random) {
				left.Add(-1)
			}
		})
	}
	repeat(func(random *rand.Rand) { left.Add(-s.crowd(random)) })
	for range oneOf(random, 1, 1, 3) {
		repeat(s.edit)
	}
	repeat(func(*rand.Rand) {
		time.Sleep(time.Second)
		s.proxy.store.Sweep()
		if stored, budget := s.proxy.store.Stats().Bytes, int64(s.proxy.cfg.CacheSize); stored > budget {
			s.Report(fmt.Sprintf("%d bytes are stored in a budget of %d", stored, budget))
		}
	})
	wg.Wait()
}

// visit makes one request, and reports whether the oracle has judged it.
func (s *simulation) visit(client *simClient, random *rand.Rand) (judged bool) {
	v := s.NewVisit(random, 0)
	a := client.ask(handler{s.proxy}, v, random)
	if v.Method != http.MethodPut {
		s.Judge(v, a)
		return true
	}
	if a.Status == http.StatusOK {
		v.Wrote(a.Header)
	}
	return false
}

// crowd has many clients ask for one page within a round trip, and returns how many.
func (s *simulation) crowd(random *rand.Rand) (requests int64) {
	const size = 30
	time.Sleep(upTo(random, 500*time.Millisecond))
	c := s.NewCrowd(random, s.SlicedAbove)
	var wg sync.WaitGroup
	for range size {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		wg.Go(func() {
			defer failOnPanic(s.Report)
			time.Sleep(upTo(own, s.origin.latency))
			v := s.NewVisitIn(c, own)
			s.Judge(v, new(simClient).ask(handler{s.proxy}, v, own))
		})
	}
	wg.Wait()
	s.JudgeCrowd(c)
	return size
}

func (s *simulation) edit(random *rand.Rand) {
	e := s.NextEdit(random)
	if e == nil {
		return
	}
	asked := map[string]Purge{
		"url": {URLs: []string{e.Value}}, "prefix": {Prefixes: []string{e.Value}}, "tag": {Tags: []string{e.Value}}, "all": {All: true},
	}[e.Kind]
	asked.Soft = e.Soft
	if _, err := s.proxy.Purge(s.proxy.life, asked); err != nil {
		s.Report(err.Error())
	}
	s.Purged(e)
}

// expectRest checks that nothing is held once the fills have ended and the cache is
// purged. A pin that was never released shows as memory in use.
func (s *simulation) expectRest() {
	defer s.proxy.stop()
	time.Sleep(time.Minute)
	if _, err := s.proxy.Purge(s.proxy.life, Purge{All: true}); err != nil {
		s.Report(err.Error())
	}
	memory := s.proxy.store.Memory()
	stats, promised, open := s.proxy.store.Stats(), memory.Promised()+memory.Used(), s.origin.open.Load()
	if stats.Bytes != 0 || stats.InFlight != 0 || promised != 0 || open != 0 || s.proxy.engine.Waiting() != 0 {
		s.Report(fmt.Sprintf("not at rest: %d bytes promised or used, %d responses open, %+v", promised, open, stats))
	}
	for reason := range vocab.Reasons {
		if n, _ := s.proxy.observer.Reason(reason); n > 0 {
			s.Counts.Add("unstored", reason.String())
		}
	}
	for what, happened := range map[string]bool{"collapsing": s.proxy.observer.Requests(vocab.Collapsed) > 0, "evicting": stats.Evictions > 0} {
		if happened {
			s.Counts.Add("cache", what)
		}
	}
}
