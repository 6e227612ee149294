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
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

// The simulation is the soak without sockets, on the clock of testing/synctest. It
// calls Serve as a listener would, and its origin is an engine.Origin.

var (
	simRequests = flag.Int64("sim-requests", 50_000, "the least number of requests that each simulation makes")
	simTime     = flag.Duration("sim-time", 0, "the least time that each simulation runs for")
	simSeed     = flag.Uint64("sim-seed", 1, "the seed of each simulation's first run; each later run takes the next")
)

const (
	requestsPerRun = 10_000
	// shrink makes bodies and chunks smaller in step, so that a request is cheap and
	// still crosses as many chunks as in the soak.
	shrink = 64
)

func TestSimulation(t *testing.T) {
	simulateRuns(t, func(s *simulation, random *rand.Rand) {
		s.startProcess(disktest.New(), random)
		s.run(random)
		s.expectRest(s.current.Load())
	}, map[string]string{
		"outcomes": "HIT MISS STALE PASS", "statuses": "200 206 304 500 502 504", "bodies": "whole partial compressed",
		"origin": "stalls resets errors truncations hangs", "purges": "url prefix tag soft",
		"unstored": "purged too-large no-memory not-admitted", "cache": "collapsing evicting", "disk": "hits kills power-cuts damage", "requests": "crowds", "slices": "200 206",
	})
}

// simulateRuns makes as many runs as the flags ask for, which together must have counted
// some things.
func simulateRuns(t *testing.T, run func(*simulation, *rand.Rand), exercised map[string]string) {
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
					number := runs.Add(1) - 1
					if number*requestsPerRun >= *simRequests && time.Since(began) >= *simTime {
						return
					}
					simulate(t, *simSeed+uint64(number), rulesFile, total, run)
				}
			})
		}
	})
	t.Logf("%d runs from seed %d in %v\n%s", total.Get("requests", "runs"), *simSeed, time.Since(began).Round(time.Second), total)
	if !t.Failed() && *simRequests > requestsPerRun && !total.Covers(exercised) {
		t.Error("the simulation exercised too little")
	}
}

// simulation is one run: a proxy with settings that follow from the seed, in front
// of the soak's site.
type simulation struct {
	*soak.Oracle
	seed      uint64
	cfg       *config.Config
	maxSliced int64
	pace      time.Duration // a factor of the time between requests
	origin    *simOrigin
	// These tell a crash that is due of an answer which it must not undo.
	purged, replaced chan struct{}
	current          atomic.Pointer[simProcess]
}

func simulate(t *testing.T, seed uint64, rulesFile string, total *soak.Counts, run func(*simulation, *rand.Rand)) {
	fail := func(problem string) {
		total.Add("violations", "runs")
		t.Errorf("seed %d (repeat it with -sim-seed %[1]d -sim-requests 1): %s", seed, problem)
	}
	defer failOnPanic(fail) // synctest panics if a goroutine is stuck for good
	synctest.Test(t, func(*testing.T) {
		defer failOnPanic(fail)
		s := &simulation{seed: seed, pace: 1, purged: make(chan struct{}), replaced: make(chan struct{}), Oracle: &soak.Oracle{Site: soak.NewSite(seed, shrink), Report: fail, Exact: true}}
		random := rand.New(rand.NewPCG(seed, 0))
		if err := s.configure(random, rulesFile); err != nil {
			fail(err.Error())
			return
		}
		run(s, random)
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

func (s *simulation) configure(random *rand.Rand, rulesFile string) error {
	environ := []string{"LARDER_UPSTREAM=site.invalid:80", "LARDER_RULES=" + rulesFile}
	for _, setting := range soak.Settings() {
		environ = append(environ, "LARDER_"+setting)
	}
	cfg, err := config.Load(environ)
	if err != nil {
		return err
	}
	// All that the site can store at once takes about 700 KiB.
	cfg.CacheSize = [...]config.Size{32 << 10, 64 << 10, 256 << 10, 2 << 20}[s.seed%4] // so that a few runs have them all
	cfg.MaxObjectSize = oneOf[config.Size](random, 4<<10, 16<<10, 32<<10)
	s.SlicedAbove = int(min(cfg.CacheSize/8, cfg.MaxObjectSize))
	if random.IntN(3) > 0 { // compressing is slow
		cfg.Compress = nil
	}
	if s.seed%5 > 2 {
		cfg.DiskSize = oneOf[config.Size](random, 1<<20, 8<<20)
	}
	s.cfg, s.maxSliced = cfg, oneOf(random, 0, int64(1<<20), 1<<20)
	s.origin = &simOrigin{site: s.Site, random: rand.New(rand.NewPCG(s.seed, 1)), latency: oneOf[time.Duration](random, 2, 20, 200) * time.Millisecond}
	return nil
}

// run has visitors make requestsPerRun requests, while editors purge.
func (s *simulation) run(random *rand.Rand) {
	a := s.startVisitors(random, s.visit)
	defer a.Wait()
	left, repeat := &a.left, a.repeat
	repeat(func(random *rand.Rand) { left.Add(-s.crowd(random)) })
	for range oneOf(random, 1, 1, 3) {
		repeat(s.edit)
	}
	repeat(func(*rand.Rand) {
		time.Sleep(time.Second)
		p := s.current.Load()
		p.cache.Store().Sweep()
		if stored, budget := p.cache.Store().Stats().Bytes, int64(s.cfg.CacheSize); stored > budget {
			s.Report(fmt.Sprintf("%d bytes are stored in a budget of %d", stored, budget))
		}
	})
	if s.cfg.DiskSize > 0 {
		repeat(s.crash)
	}
}

// actors repeat their steps until the requests of a run have been made.
type actors struct {
	sync.WaitGroup
	left   atomic.Int64
	random *rand.Rand
	report func(problem string)
}

func (a *actors) repeat(step func(*rand.Rand)) {
	own := rand.New(rand.NewPCG(a.random.Uint64(), 0))
	a.Go(func() {
		defer a.left.Store(0) // a panic ends the run
		defer failOnPanic(a.report)
		for a.left.Load() > 0 {
			step(own)
		}
	})
}

func (s *simulation) startVisitors(random *rand.Rand, visit func(*simClient, *rand.Rand) (judged bool)) *actors {
	a := &actors{random: random, report: s.Report}
	a.left.Store(requestsPerRun)
	visitors := oneOf(random, 8, 32, 128)
	think := oneOf[time.Duration](random, 1, 4) * time.Duration(visitors) * time.Millisecond
	for range visitors {
		client := &simClient{}
		a.repeat(func(random *rand.Rand) {
			time.Sleep(upTo(random, think*s.pace))
			if visit(client, random) {
				a.left.Add(-1)
			}
		})
	}
	return a
}

// visit makes one request, and reports whether the oracle has judged it.
func (s *simulation) visit(client *simClient, random *rand.Rand) (judged bool) {
	v := s.NewVisit(random, 0)
	p := s.current.Load()
	a := client.ask(p.pipeline, v, random)
	if p != s.current.Load() { // the answer of a process that has been killed reaches nobody
		return false
	}
	if v.Method != http.MethodPut {
		if s.Judge(v, a); strings.Contains(a.Header.Get("Cache-Status"), "fwd=stale; fwd-status=200") {
			tell(s.replaced)
		}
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
	p := s.current.Load()
	c := s.NewCrowd(random, s.SlicedAbove)
	var wg sync.WaitGroup
	for range size {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		wg.Go(func() {
			defer failOnPanic(s.Report)
			time.Sleep(upTo(own, s.origin.latency))
			v := s.NewVisitIn(c, own)
			if a := new(simClient).ask(p.pipeline, v, own); p == s.current.Load() {
				s.Judge(v, a)
			}
		})
	}
	wg.Wait()
	if p == s.current.Load() {
		s.JudgeCrowd(c)
	}
	return size
}

func (s *simulation) edit(random *rand.Rand) {
	e := s.NextEdit(random)
	if e == nil {
		return
	}
	p := s.current.Load()
	if result, err := p.Purge(p.life, purgeFor(e)); err != nil || result.Error != "" {
		s.Report(fmt.Sprint(err, result.Error))
	}
	if p == s.current.Load() {
		s.Purged(e)
		tell(s.purged)
	}
}

func purgeFor(e *soak.Edit) Purge {
	asked := map[string]Purge{
		"url": {URLs: []string{e.Value}}, "prefix": {Prefixes: []string{e.Value}}, "tag": {Tags: []string{e.Value}}, "all": {All: true},
	}[e.Kind]
	asked.Soft = e.Soft
	return asked
}

// expectRest checks that nothing is held once the fills have ended and the cache is
// purged. A pin that was never released shows as memory in use.
func (s *simulation) expectRest(p *simProcess) {
	defer s.end(p)
	time.Sleep(simPatience + time.Minute)
	if _, err := p.Purge(p.life, Purge{All: true}); err != nil {
		s.Report(err.Error())
	}
	memory := p.cache.Store().Memory()
	stats, promised, open := p.cache.Store().Stats(), memory.Promised()+memory.Spooled()+memory.Used(), s.origin.open.Load()
	if stats.Bytes != p.diskIndex() || stats.InFlight != 0 || promised != 0 || open != 0 || p.cache.Stats().Waiting != 0 {
		s.Report(fmt.Sprintf("not at rest: %d bytes promised or used, %d responses open, %+v", promised, open, stats))
	}
}
