// Package mesh connects the replicas of a fleet on one port. It finds them by their
// addresses or in DNS, leaves to hashicorp/memberlist which of them are alive, and carries
// their calls. Gossip is UDP under AES-GCM; all else is TLS 1.3 between holders of the secret.
package mesh

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	stdlog "log"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/larder-cache/larder/internal/peerlist"
	"github.com/larder-cache/larder/proxy/internal/fleet"
)

// Member is a process in the fleet.
type Member struct {
	ID      string // random; a replica that starts again has another
	Name    string
	Address string
	Started int64 // in Unix nanoseconds
	// FormerKeys means that it runs a release which knows responses only by their former keys.
	FormerKeys bool
}

// Listing is an address that the list of peers stands for, or a name in it that has no answer.
type Listing struct {
	Address   string
	Member    string // the ID of the last member that was found there, if any
	Vacant    bool   // the last connection was refused
	Withdrawn bool   // its name no longer exists, though a partition can make it seem so
}

// View is the fleet at one moment. It never changes.
type View struct {
	Self   Member
	Others []Member // that are alive
	Listed []Listing
}

// Handler answers a member's call, by calling reply once.
type Handler func(ctx context.Context, from string, request []byte, reply func([]byte))

// Options configure a Mesh. Only Advertise may be left out.
type Options struct {
	Peers             []string // addresses and DNS names; see package peerlist
	Secret, Namespace string
	Advertise         string
	Timeout           time.Duration
	Log               *slog.Logger
}

// Mesh is safe for concurrent use.
type Mesh struct {
	opts     Options
	self     Member
	keys     *credentials
	listener net.Listener
	packets  net.PacketConn
	server   *http.Server
	client   *http.Transport
	gossip   *transport
	list     *memberlist.Memberlist
	resolver resolver
	view     atomic.Pointer[View]
	tasks    *fleet.Tasks
	closing  sync.Once

	mu      sync.Mutex
	members map[string]Member // by ID, without this one
	seeds   map[string]*seed  // by address
	links   map[string]*link  // by ID
	warned  time.Time         // when a stranger was last logged
}

// Open takes over a TCP listener, and opens the same port for UDP. Nothing is sent or answered
// before Start. If Open fails, it closes the listener.
func Open(listener net.Listener, opts Options) (*Mesh, error) {
	m := &Mesh{
		opts: opts, listener: listener, tasks: fleet.NewTasks(), self: Member{ID: rand.Text()[:16], Started: time.Now().UnixNano()},
		members: map[string]Member{}, seeds: map[string]*seed{}, links: map[string]*link{},
	}
	if err := m.open(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Mesh) open() error {
	entries, err := peerlist.Parse(m.opts.Peers)
	if err != nil {
		return fmt.Errorf("the list of peers: %w", err)
	}
	bound, err := netip.ParseAddrPort(m.listener.Addr().String())
	if err != nil {
		return fmt.Errorf("peers need a TCP port: %w", err)
	}
	m.keys, err = newCredentials(m.opts.Secret, m.opts.Namespace, m.self.ID)
	if err != nil {
		return err
	}
	m.packets, err = new(net.ListenConfig).ListenPacket(m.tasks.Life, "udp", bound.String())
	if err != nil {
		return fmt.Errorf("cannot listen for peers by UDP on %s: %w", bound, err)
	}
	m.resolver = resolver{entries: entries, port: bound.Port(), timeout: max(m.opts.Timeout, time.Second), lookup: net.DefaultResolver.LookupNetIP}
	advertised, err := advertise(m.opts.Advertise, bound, m.relist())
	if err != nil {
		return err
	}
	m.self.Address = advertised.String()
	m.resolver.six = advertised.Addr().Is6()
	if m.resolver.six {
		m.relist()
	}
	m.gossip = &transport{mesh: m, advertised: advertised, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	return nil
}

// advertise returns where the others can reach a port: the address that is set, or the one
// that it is bound to, or the one that leads to a peer, or any but loopback.
func advertise(set string, bound netip.AddrPort, peers answers) (netip.AddrPort, error) {
	at := func(ip netip.Addr) (netip.AddrPort, error) { return netip.AddrPortFrom(ip.Unmap(), bound.Port()), nil }
	if set != "" {
		return netip.ParseAddrPort(set)
	}
	if !bound.Addr().Unmap().IsUnspecified() {
		return at(bound.Addr())
	}
	var loopback netip.Addr
	for _, peer := range slices.Sorted(maps.Keys(peers.addresses)) {
		address, err := netip.ParseAddrPort(peer)
		if err != nil {
			continue
		}
		if c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(address)); err == nil { // Dialling UDP sends nothing.
			source := c.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
			_ = c.Close()
			if !source.IsLoopback() { // a host's own name often stands for loopback
				return at(source)
			}
			loopback = cmp.Or(loopback, source)
		}
	}
	if loopback.IsValid() && peers.complete {
		return at(loopback)
	}
	networks, _ := net.InterfaceAddrs()
	for _, network := range networks {
		if prefix, err := netip.ParsePrefix(network.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			return at(prefix.Addr())
		}
	}
	return netip.AddrPort{}, errors.New("cannot tell at which address the peers reach this replica; set an address to advertise")
}

// Start answers calls with handle, and returns when it has made itself known to every
// member that answers.
func (m *Mesh) Start(name string, handle Handler) error {
	m.self.Name = name
	m.update(func() {})
	m.client, m.server = m.newClient(), m.newServer(handle)
	meta, err := json.Marshal(metadata{Name: name, Started: m.self.Started, Upgraded: true})
	if err != nil {
		return err
	}
	conf := memberlist.DefaultLANConfig()
	conf.Name, conf.Label, conf.SecretKey, conf.Transport = m.self.ID, m.opts.Namespace, m.keys.gossip, m.gossip
	conf.Delegate, conf.Events = delegate(meta), events{m}
	conf.TCPTimeout = 2 * m.opts.Timeout
	conf.EnableCompression = false // its messages are short
	conf.Logger = stdlog.New(lineWriter(func(line string) { m.opts.Log.Debug(line) }), "", 0)
	m.list, err = memberlist.Create(conf)
	if err != nil {
		return err
	}
	m.tasks.Go(m.gossip.receive)
	m.tasks.Go(func() { _ = m.server.ServeTLS(m.listener, "", "") }) // it fails only once it is closed
	m.opts.Log.Info("accepting peers", "peer_listen", m.listener.Addr().String(), "peer_address", m.self.Address)
	m.introduce()
	m.tasks.Go(m.discover)
	return nil
}

type lineWriter func(line string)

func (w lineWriter) Write(p []byte) (int, error) {
	w(strings.TrimSpace(string(p)))
	return len(p), nil
}

// View returns the same pointer until something changes.
func (m *Mesh) View() *View { return m.view.Load() }

// update makes a change under the lock, and a new view.
func (m *Mesh) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	// Of two processes at one address the earlier has ended, though memberlist has yet to notice.
	at := map[string]Member{m.self.Address: m.self}
	for _, member := range m.members {
		if other, taken := at[member.Address]; !taken || other != m.self && other.Started < member.Started {
			at[member.Address] = member
		}
	}
	view := &View{Self: m.self}
	for _, address := range slices.Sorted(maps.Keys(at)) {
		if s := m.seeds[address]; s != nil {
			s.Member = at[address].ID
		}
		if address != m.self.Address {
			view.Others = append(view.Others, at[address])
		}
	}
	for _, s := range m.seeds {
		view.Listed = append(view.Listed, s.Listing)
	}
	m.view.Store(view)
}

// leaveWait lets one round of gossip go out. The replica has said goodbye to each peer by then.
const leaveWait = 250 * time.Millisecond

// Close leaves the fleet, closes the port, and waits for the calls that are being answered.
// Only the first call counts.
func (m *Mesh) Close() { m.closing.Do(m.close) }

func (m *Mesh) close() {
	if m.list != nil {
		_ = m.list.Leave(leaveWait)
		_ = m.list.Shutdown()
		_ = m.server.Close()
	}
	m.tasks.Stop()
	_ = m.listener.Close()
	if m.packets != nil {
		_ = m.packets.Close()
	}
	m.tasks.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, l := range m.links {
		l.close()
	}
}
