package proxy

import (
	"context"
	"fmt"
	"math/rand/v2"
	"reflect"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
)

// simNetwork is what lies between the peers. It loses, delays and repeats their messages, and
// stands in for memberlist with views that follow the links some seconds late.
type simNetwork struct {
	counts  *soak.Counts
	report  func(problem string)
	latency time.Duration

	mu      sync.Mutex
	random  *rand.Rand
	hosts   []*simHost // by slot; nil while no process runs there
	blocked map[[2]int]bool
	mishaps int // the percentage of calls that meet each kind
	started int
}

// simHost is the peers.Network of one process.
type simHost struct {
	network *simNetwork
	slot    int
	self    mesh.Member
	handle  mesh.Handler
	view    atomic.Pointer[mesh.View]

	// These are by slot, and guarded by simNetwork.mu.
	known []mesh.Member
	heard []time.Time
}

func simAddress(slot int) string { return fmt.Sprint("192.0.2.", slot, ":7946") }

func (n *simNetwork) newHost(slot int) *simHost {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.started++
	return &simHost{
		network: n, slot: slot, self: mesh.Member{ID: fmt.Sprint(n.started), Address: simAddress(slot)},
		known: make([]mesh.Member, len(n.hosts)), heard: make([]time.Time, len(n.hosts)),
	}
}

func (h *simHost) Start(name string, handle mesh.Handler) error {
	h.self.Name, h.handle = name, handle
	h.network.change(func() { h.network.hosts[h.slot] = h })
	h.network.gossip()
	return nil
}

func (h *simHost) View() *mesh.View { return h.view.Load() }

func (h *simHost) Close() {
	h.network.change(func() {
		if h.network.hosts[h.slot] == h {
			h.network.hosts[h.slot] = nil
		}
	})
}

func (n *simNetwork) change(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
}

// gossip has each process meet those that it can talk to, and give up on those that it
// has not met for five seconds.
func (n *simNetwork) gossip() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range n.hosts {
		if h == nil {
			continue
		}
		view := &mesh.View{Self: h.self}
		for slot, other := range n.hosts {
			open := !n.blocked[[2]int{h.slot, slot}] && !n.blocked[[2]int{slot, h.slot}]
			if open && other != nil {
				h.known[slot], h.heard[slot] = other.self, time.Now()
			}
			view.Listed = append(view.Listed, mesh.Listing{Address: simAddress(slot), Member: h.known[slot].ID, Vacant: open && other == nil})
			if slot != h.slot && time.Since(h.heard[slot]) < 5*time.Second {
				view.Others = append(view.Others, h.known[slot])
			}
		}
		if !reflect.DeepEqual(view, h.View()) {
			h.view.Store(view)
		}
	}
}

// fate is what happens to one call.
type fate struct {
	target                  *simHost // nil if the connection is refused
	there, back, repeat     time.Duration
	requestLost, answerLost bool
}

func (n *simNetwork) decide(from *simHost, to mesh.Member) (f fate) {
	n.mu.Lock()
	defer n.mu.Unlock()
	happens := func(mishap string) bool {
		if n.random.IntN(100) >= n.mishaps {
			return false
		}
		n.counts.Add("messages", mishap)
		return true
	}
	slot := slices.IndexFunc(from.View().Listed, func(l mesh.Listing) bool { return l.Address == to.Address })
	if h := n.hosts[slot]; h != nil && h.self.ID == to.ID && n.hosts[from.slot] == from {
		f.target = h
	}
	f.there, f.back = upTo(n.random, n.latency), upTo(n.random, n.latency)
	f.requestLost, f.answerLost = n.blocked[[2]int{from.slot, slot}] || happens("lost"), n.blocked[[2]int{slot, from.slot}] || happens("lost")
	if happens("late") {
		*oneOf(n.random, &f.there, &f.back) = upTo(n.random, 2*time.Second)
	}
	if happens("repeated") {
		f.repeat = upTo(n.random, 3*time.Second)
	}
	return f
}

// personal matches a client's credentials, and the labels of the responses that are for it alone.
var personal = regexp.MustCompile(`user=[abc]|Bearer c|"/(private|cookie)/\d+\||"/silent/\d+\|any\|[abc]\|`)

func (n *simNetwork) read(message []byte) {
	if found := personal.Find(message); found != nil {
		n.report(fmt.Sprintf("a peer was sent %q", found))
	}
}

func (h *simHost) Call(ctx context.Context, to mesh.Member, request []byte) ([]byte, error) {
	n := h.network
	n.read(request)
	f, answered := n.decide(h, to), make(chan []byte, 2)
	deliver := func() {
		f.target.handle(context.Background(), h.self.ID, slices.Clone(request), func(reply []byte) {
			n.read(reply)
			var alive bool
			n.change(func() { alive = n.hosts[f.target.slot] == f.target })
			if alive && !f.answerLost {
				time.AfterFunc(f.back, func() { answered <- reply })
			}
		})
	}
	switch {
	case f.requestLost:
	case f.target == nil:
		time.Sleep(f.there)
		return nil, syscall.ECONNREFUSED
	default:
		if time.AfterFunc(f.there, deliver); f.repeat > 0 {
			time.AfterFunc(f.repeat, deliver)
		}
	}
	select {
	case reply := <-answered:
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
