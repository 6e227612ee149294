package proxy

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

// TestSimulatedPeers has spells of trouble alternate with calm ones. A purge that every replica
// has confirmed holds at once. Any other that has answered 200 holds after the next calm,
// though its sender may have been killed.
func TestSimulatedPeers(t *testing.T) {
	simulateRuns(t, func(s *simulation, random *rand.Rand) { newSimFleet(s, random).run(random) }, map[string]string{
		"outcomes": "HIT MISS STALE PASS", "purges": "url prefix tag soft", "messages": "lost late repeated",
		"fleet": "partitions one-way-links kills stops confirmed healed local shared flushes", "disk": "hits",
	})
}

type simFleet struct {
	*simulation
	network   *simNetwork
	limits    ledger.Limits
	processes []atomic.Pointer[simReplica] // by slot; nil while none serves there

	mu        sync.Mutex
	published []*soak.Edit // and not yet known to have arrived everywhere
}

type simReplica struct {
	*simProcess
	host *simHost
}

func newSimFleet(s *simulation, random *rand.Rand) *simFleet {
	size := oneOf(random, 2, 3, 5)
	s.Exact, s.pace = false, 8 // a run lasts for several spells
	s.cfg.Peers, s.cfg.Namespace = config.List{"peers.invalid"}, "soak"
	f := &simFleet{
		simulation: s, processes: make([]atomic.Pointer[simReplica], size),
		limits: [...]ledger.Limits{ledger.Usual, {Records: 30, Bytes: 1 << 20, Logs: 256}, {Records: 1000, Bytes: 1 << 20, Logs: 4, Quiet: time.Second}}[s.seed%3],
		network: &simNetwork{
			counts: s.Counts, report: s.Report, latency: oneOf[time.Duration](random, 1, 10) * time.Millisecond,
			random: rand.New(rand.NewPCG(s.seed, 2)), hosts: make([]*simHost, size),
		},
	}
	var wg sync.WaitGroup
	for slot := range size {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		wg.Go(func() {
			time.Sleep(upTo(own, 20*time.Millisecond))
			f.start(slot, disktest.New(), own)
		})
	}
	wg.Wait()
	return f
}

func (f *simFleet) start(slot int, files *disktest.Files, random *rand.Rand) {
	host, cfg := f.network.newHost(slot), *f.cfg
	cfg.ReplicaName = host.self.ID
	opts := peerOptions(&cfg)
	opts.Network, opts.Limits = host, f.limits
	process := f.newProcess(&cfg, files, random, peers.New(opts))
	f.processes[slot].Store(&simReplica{process, host})
}

func (f *simFleet) run(random *rand.Rand) {
	gossip, over := time.NewTicker(time.Second), make(chan struct{})
	defer close(over)
	go func() {
		for {
			select {
			case <-gossip.C:
				f.network.gossip()
			case <-over:
				return
			}
		}
	}()
	a := f.startVisitors(random, f.visit)
	a.repeat(f.edit)
	a.repeat(f.edit)
	a.repeat(f.spell)
	a.Wait()

	time.Sleep(calm)
	first := f.processes[0].Load().cache.Store().Log().Position().Token()
	for slot := range f.processes {
		p := f.processes[slot].Load()
		status, at := p.cache.Stats().Fleet, p.cache.Store().Log().Position().Token()
		if !status.Connected || status.MemberCount != len(f.processes) || status.Missing+status.Pending > 0 || !sameRecords(first, at) {
			f.Report(fmt.Sprintf("the fleet has not healed: %+v at %s, beside %s", *status, at, first))
		}
	}
	for slot := range f.processes {
		p := f.processes[slot].Load()
		f.count(p)
		f.expectRest(p.simProcess)
	}
}

func sameRecords(a, b string) bool {
	first, _ := ledger.ParsePosition(a)
	second, _ := ledger.ParsePosition(b)
	return first.Covers(second) && second.Covers(first)
}

func (f *simFleet) count(p *simReplica) {
	status := p.cache.Stats().Fleet
	for what, happened := range map[string]bool{"shared": status.SharedHits > 0, "flushes": status.Flushes > 0} {
		if happened {
			f.Counts.Add("fleet", what)
		}
	}
}

// calm is how long a fleet has to heal.
const calm = 6 * time.Second

// spell is some trouble, in which one replica at most starts again, and a calm.
func (f *simFleet) spell(random *rand.Rand) {
	n, size := f.network, len(f.processes)
	n.change(func() {
		n.mishaps, n.blocked = oneOf(random, 0, 2, 10), map[[2]int]bool{}
		kind, side := oneOf(random, "", "partitions", "partitions", "one-way-links"), random.Perm(size)[:1+random.IntN(size-1)]
		for _, from := range side {
			for to := range size {
				if kind != "" && !slices.Contains(side, to) {
					n.blocked[[2]int{from, to}], n.blocked[[2]int{to, from}] = true, kind == "partitions"
				}
			}
		}
		if kind != "" {
			f.Counts.Add("fleet", kind)
		}
	})
	time.Sleep(upTo(random, oneOf(random, 2*time.Second, 20*time.Second)))
	if random.IntN(4) > 0 {
		f.restart(random.IntN(size), random)
	}
	time.Sleep(upTo(random, 2*time.Second))
	n.change(func() { n.mishaps, n.blocked = 0, nil })

	f.mu.Lock()
	arriving := f.published
	f.published = nil
	f.mu.Unlock()
	time.Sleep(calm)
	for _, e := range arriving {
		f.Purged(e)
		f.Counts.Add("fleet", "healed")
	}
	time.Sleep(upTo(random, 3*time.Second))
}

func (f *simFleet) restart(slot int, random *rand.Rand) {
	p := f.processes[slot].Swap(nil)
	f.count(p)
	kind := oneOf(random, "kills", "kills", "stops")
	if f.Counts.Add("fleet", kind); kind == "stops" {
		f.end(p.simProcess)
	} else {
		p.host.Close()
		time.AfterFunc(simPatience, func() { f.end(p.simProcess) })
	}
	files := p.files.Kill()
	time.Sleep(upTo(random, oneOf(random, 100*time.Millisecond, 8*time.Second)))
	f.start(slot, files, random)
}

func (f *simFleet) visit(client *simClient, random *rand.Rand) (judged bool) {
	slot := random.IntN(len(f.processes))
	p := f.processes[slot].Load()
	if p == nil {
		return false
	}
	v := f.NewVisit(random, slot)
	a := client.ask(p.pipeline, v, random)
	judged = p == f.processes[slot].Load() && v.Method != http.MethodPut
	if judged {
		f.Judge(v, a)
	}
	return judged
}

func (f *simFleet) edit(random *rand.Rand) {
	time.Sleep(upTo(random, 100*time.Millisecond))
	e, slot := f.NextEdit(random), random.IntN(len(f.processes))
	p := f.processes[slot].Load()
	if e == nil || p == nil {
		return
	}
	asked := purgeFor(e)
	asked.Wait = random.IntN(3) == 0
	result, err := p.Purge(p.life, asked)
	switch {
	case err != nil:
		f.Report(err.Error())
	case p != f.processes[slot].Load():
	case !result.Fleet.Published:
		f.Counts.Add("fleet", "local")
	case f.allAre(result.Fleet.Confirmed):
		f.Purged(e)
		f.Counts.Add("fleet", "confirmed")
	default:
		f.mu.Lock()
		defer f.mu.Unlock()
		f.published = append(f.published, e)
	}
}

// allAre reports whether each running process has one of some names.
func (f *simFleet) allAre(names []string) (all bool) {
	f.network.change(func() {
		all = !slices.ContainsFunc(f.network.hosts, func(h *simHost) bool { return h != nil && !slices.Contains(names, h.self.Name) })
	})
	return all
}
