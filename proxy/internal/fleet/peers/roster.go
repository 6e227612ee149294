package peers

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
)

// peer is another process of the fleet, from when it comes into view until it is forgotten.
type peer struct {
	mesh.Member
	hash     uint64 // of its address
	arrived  time.Time
	replying chan struct{} // a semaphore for large replies to it, with maxBulkEach places

	// These are guarded by roster.mu.
	gone     time.Time        // when it left or dropped out of view; zero while it is live
	left     bool             // it has said goodbye
	down     bool             // a call has failed since the last repair, so requests leave it out
	repaired bool             // it and this replica have exchanged all their purges at least once
	busy     bool             // an exchange is under way in the background
	held     *ledger.Position // what it last said that it has, or nil
}

func (p *peer) live() bool { return p.gone.IsZero() }

// roster is the network's view, with what calls have shown of each peer.
type roster struct {
	network Network
	log     *slog.Logger

	mu      sync.Mutex
	view    *mesh.View
	peers   map[string]*peer     // by ID
	ownHash uint64               // of this replica's address
	silent  map[string]time.Time // since when each address is missing

	mixed        bool      // some member in the view knows only former keys
	mixedChanged time.Time // when that last changed, or the first view came
}

// lock takes r.mu, and brings the roster up to date with the network's view.
func (r *roster) lock() {
	r.mu.Lock()
	view := r.network.View()
	if view == r.view {
		return
	}
	mixed := slices.ContainsFunc(view.Others, func(m mesh.Member) bool { return m.FormerKeys })
	if r.view == nil || mixed != r.mixed {
		r.mixed, r.mixedChanged = mixed, time.Now()
	}
	if r.peers == nil {
		r.peers, r.ownHash = map[string]*peer{}, xxhash.Sum64String(view.Self.Address)
	}
	r.view = view
	now, at := time.Now(), map[string]string{}
	for _, m := range view.Others {
		at[m.Address] = m.ID
		if p := r.peers[m.ID]; p == nil {
			r.peers[m.ID] = &peer{Member: m, hash: xxhash.Sum64String(m.Address), arrived: now, replying: make(chan struct{}, maxBulkEach)}
		} else if !p.left {
			p.gone = time.Time{}
		}
	}
	for id, p := range r.peers {
		there, taken := at[p.Address]
		switch {
		case taken && there != id:
			delete(r.peers, id)
		case !taken && p.live():
			p.gone, p.down = now, true
			r.log.Warn("a peer has vanished without leaving", "peer", p.Name, "address", p.Address)
		}
	}
}

func (r *roster) list(pick func(*peer) bool) (picked []*peer) {
	r.lock()
	defer r.mu.Unlock()
	for _, p := range r.peers {
		if pick(p) {
			picked = append(picked, p)
		}
	}
	slices.SortFunc(picked, func(a, b *peer) int { return cmp.Compare(a.ID, b.ID) })
	return picked
}

func (r *roster) live() []*peer { return r.list((*peer).live) }

func (p *peer) usable() bool { return p.live() && !p.down }

// detection is about how long memberlist takes to notice that a member has died.
const detection = 5 * time.Second

// awaited reports whether a purge that waits for the fleet waits for this peer.
func (p *peer) awaited() bool {
	return p.live() || !p.left && time.Since(p.gone) < fleet.MemberTTL-detection
}

// update changes a peer, if the roster has it.
func (r *roster) update(id string, change func(*peer)) {
	r.lock()
	defer r.mu.Unlock()
	if p := r.peers[id]; p != nil {
		change(p)
	}
}

// is reports whether the roster still has a peer, and a test holds for it.
func (r *roster) is(of *peer, test func(*peer) bool) (holds bool) {
	r.update(of.ID, func(p *peer) { holds = test(p) })
	return holds
}

// noteFailure leaves a peer out of requests until noteRepair.
func (r *roster) noteFailure(of *peer, err error) {
	r.update(of.ID, func(p *peer) {
		if p.usable() {
			r.log.Warn("cannot reach a peer; going on without it", "peer", p.Name, "address", p.Address, "error", err)
		}
		p.down = true
	})
}

// noteRepair records that a peer and this replica have had all of each other's purges.
// It reports whether the peer is new, or was down.
func (r *roster) noteRepair(with *peer) (rejoined bool) {
	r.update(with.ID, func(p *peer) {
		if p.down {
			r.log.Info("a peer is back", "peer", p.Name)
		}
		rejoined = p.down || !p.repaired
		p.down = false
		p.repaired = true
	})
	return rejoined
}

// noteSync records what a peer holds, and that its purges are arriving.
func (r *roster) noteSync(id string, held ledger.Position, leaving bool) {
	r.update(id, func(p *peer) {
		p.held = &held
		delete(r.silent, p.Address)
		if leaving {
			p.left, p.gone = true, time.Now()
		}
	})
}

// rank returns the two usable members that rendezvous hashing puts first for a key. nil
// stands for this replica, and alone is true if that is the only one.
func (r *roster) rank(key string) (owner, runnerUp *peer, alone bool) {
	hash := xxhash.Sum64String(key)
	r.lock()
	defer r.mu.Unlock()
	first, second := ledger.Mix(hash^r.ownHash), uint64(0)
	alone = true
	for _, p := range r.peers {
		if !p.usable() {
			continue
		}
		alone = false
		if score := ledger.Mix(hash ^ p.hash); score > first {
			owner, runnerUp, first, second = p, owner, score, first
		} else if score > second {
			runnerUp, second = p, score
		}
	}
	return owner, runnerUp, alone
}

// survey counts the peers that can be reached, and those that cannot.
type survey struct {
	reachable, repaired int // every repaired peer counts as reachable too
	// missing counts the addresses at which a replica may be taking purges unheard.
	missing int
	since   time.Time // when the address that has been missing for longest fell silent
}

func (s survey) alone() bool { return s.reachable+s.missing == 0 }

// departure is how long the address of a peer that has left may stay listed, and answer nothing.
const departure = 30 * time.Second

// survey counts the peers, and forgets those that have gone and are no longer listed.
//
// Neither side of a partition can tell the other from the dead. So a peer that has vanished
// is missing for as long as the list of peers has it, and so is any listed address that neither
// answers nor refuses.
func (r *roster) survey() (s survey) {
	r.lock()
	defer r.mu.Unlock()
	now, silent, listed := time.Now(), map[string]time.Time{}, map[string]bool{}
	miss := func(address string) { silent[address] = cmp.Or(r.silent[address], now) }
	for _, l := range r.view.Listed {
		listed[l.Member] = true
		p := r.peers[l.Member]
		switch {
		case l.Member == r.view.Self.ID || p != nil && p.live():
		case p != nil && !p.left:
			miss(p.Address)
		case !l.Vacant && !l.Withdrawn && (p == nil || now.Sub(p.gone) > departure):
			miss(l.Address)
		}
	}
	maps.DeleteFunc(r.peers, func(id string, p *peer) bool {
		return !p.live() && !listed[id] && now.Sub(p.gone) > departure
	})
	for _, p := range r.peers {
		switch {
		case p.usable() && p.repaired:
			s.reachable++
			s.repaired++
		case p.usable():
			s.reachable++
		case p.live():
			miss(p.Address)
		}
	}
	r.silent, s.missing, s.since = silent, len(silent), now
	for _, since := range silent {
		if since.Before(s.since) {
			s.since = since
		}
	}
	return s
}
