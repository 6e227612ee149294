package mesh

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/larder-cache/larder/internal/peerlist"
)

const (
	// rejoinInterval is how often an address without a live member is tried. memberlist
	// gives up on the dead, and so would never heal a partition by itself.
	rejoinInterval = time.Second
	lookupInterval = 5 * time.Second
)

// seed is a Listing as it changes. Mesh.mu guards it.
type seed struct {
	Listing
	joining bool
	problem string // the problem that was last logged
}

// resolver turns the list of peers into addresses. One goroutine uses it at a time.
type resolver struct {
	entries []peerlist.Entry
	port    uint16 // of an entry that has none
	timeout time.Duration
	lookup  func(ctx context.Context, network, host string) ([]netip.Addr, error)

	six bool // of a name with both kinds of address, those of IPv6 count

	known map[peerlist.Entry][]string // the last answer for each entry
}

// answers is what the list of peers stands for.
type answers struct {
	addresses map[string]bool  // true if the name has since been withdrawn
	failures  map[string]error // the names that may stand for more
	complete  bool             // every name has just been found
}

// resolve keeps a name's last answer while there is no other. A name that has never existed
// stands for nothing, unless it is all there is.
func (r *resolver) resolve(ctx context.Context) answers {
	if r.known == nil {
		r.known = map[peerlist.Entry][]string{}
	}
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	ips, errs := make([][]netip.Addr, len(r.entries)), make([]error, len(r.entries))
	var wg sync.WaitGroup
	for i, entry := range r.entries {
		wg.Go(func() { ips[i], errs[i] = r.lookup(ctx, "ip", entry.Host) })
	}
	wg.Wait()
	a, absent := answers{map[string]bool{}, map[string]error{}, errors.Join(errs...) == nil}, map[string]error{}
	for i, entry := range r.entries {
		dns, _ := errors.AsType[*net.DNSError](errs[i])
		withdrawn := dns != nil && dns.IsNotFound
		_, answered := r.known[entry]
		switch {
		case errs[i] == nil:
			r.known[entry] = r.addressesOf(entry, ips[i])
		case withdrawn:
			absent[entry.Host] = errs[i]
			if !answered {
				r.known[entry] = nil
			}
		case !answered:
			a.failures[entry.Host] = errs[i]
		}
		for _, address := range r.known[entry] {
			a.addresses[address] = withdrawn
		}
	}
	if len(a.addresses) == 0 {
		maps.Copy(a.failures, absent)
	}
	return a
}

// addressesOf returns an entry's addresses of this replica's IP family, if it has any. Those of
// the other family may lead nowhere, and would then count as missing peers.
func (r *resolver) addressesOf(entry peerlist.Entry, ips []netip.Addr) (addresses []string) {
	ours := func(ip netip.Addr) bool { return ip.Unmap().Is6() == r.six }
	for _, ip := range ips {
		if ours(ip) || !slices.ContainsFunc(ips, ours) {
			addresses = append(addresses, netip.AddrPortFrom(ip.Unmap(), cmp.Or(entry.Port, r.port)).String())
		}
	}
	return addresses
}

// relist looks the peers up again.
func (m *Mesh) relist() answers {
	a := m.resolver.resolve(m.tasks.Life)
	m.update(func() {
		seeds := map[string]*seed{}
		for _, address := range slices.AppendSeq(slices.Collect(maps.Keys(a.addresses)), maps.Keys(a.failures)) {
			s := cmp.Or(m.seeds[address], &seed{Listing: Listing{Address: address}})
			if err := a.failures[address]; err != nil && !s.joining {
				s.joining = true // This is never reset, so an unresolved name is never dialled.
				m.opts.Log.Warn("cannot look the peers up; trying again", "name", address, "error", err)
			}
			seeds[address] = s
			s.Withdrawn = a.addresses[address]
		}
		m.seeds = seeds
	})
	return a
}

// introduce exchanges states with every listed address, and then with every member that
// those know of. Gossip would take a moment, in which a purge would not wait for this replica.
func (m *Mesh) introduce() {
	var wg sync.WaitGroup
	m.rejoin(wg.Go)
	wg.Wait()
	view := m.View()
	for _, member := range view.Others {
		if !slices.ContainsFunc(view.Listed, func(l Listing) bool { return l.Member == member.ID }) {
			wg.Go(func() { m.join(member.Address) })
		}
	}
	wg.Wait()
}

func (m *Mesh) discover() {
	var next time.Time
	for {
		select {
		case <-time.After(rejoinInterval):
		case <-m.tasks.Life.Done():
			return
		}
		if time.Now().After(next) && len(m.relist().failures) == 0 {
			next = time.Now().Add(lookupInterval)
		}
		m.rejoin(func(join func()) { m.tasks.Go(join) })
	}
}

// rejoin starts to join each listed address that has no live member.
func (m *Mesh) rejoin(start func(join func())) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.seeds {
		if _, alive := m.members[s.Member]; alive || s.Member == m.self.ID || s.joining {
			continue
		}
		s.joining = true
		start(func() {
			m.join(s.Address)
			m.mu.Lock()
			defer m.mu.Unlock()
			s.joining = false
		})
	}
}

// join exchanges states with an address. It drops the error, since noteDial has logged those
// that matter, and the address is tried again.
func (m *Mesh) join(address string) { _, _ = m.list.Join([]string{address}) }

// refusedOnWindows is WSAECONNREFUSED, which Windows returns in place of ECONNREFUSED.
const refusedOnWindows = syscall.Errno(10061)

// noteDial records who has answered at an address, or why nobody has.
func (m *Mesh) noteDial(address, id string, err error) {
	m.update(func() {
		s := m.seeds[address]
		if s == nil || m.tasks.Life.Err() != nil {
			return
		}
		var problem string
		s.Vacant = errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, refusedOnWindows)
		switch {
		case err == nil:
			s.Member = id
		case errors.Is(err, errStranger):
			problem = "a peer is refused: " + err.Error()
		case !s.Vacant && !s.Withdrawn:
			problem = "cannot connect to a peer"
		}
		if problem != s.problem && problem != "" {
			m.opts.Log.Warn(problem, "address", address, "error", err)
		}
		s.problem = problem
	})
}
