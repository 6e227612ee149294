package e2e

import (
	"net"
	"slices"
	"strings"
	"testing"
)

// providers is the table of ways to make a fleet. Each test that goes through forProviders
// runs against all of them.
var providers = map[string]func(*testing.T) provider{
	"redis": func(t *testing.T) provider { return &redisFleet{redisServer: startRedis(t)} },
	"peers": func(t *testing.T) provider { return newPeerFleet(t, 5) },
}

type provider interface {
	// next returns the settings of one more replica. If relayed is set, cut cuts it off.
	next(relayed bool) []string
	cut()
	mend()
	// awaitShared waits until the results of all fetches have left their replicas.
	awaitShared()
}

// patient are timeouts that a busy machine does not reach.
var patient = []string{"REDIS_TIMEOUT=10s", "PEER_TIMEOUT=10s", "FLEET_LEASE=1m"}

func forProviders(t *testing.T, test func(*testing.T, provider)) {
	t.Parallel()
	for name, open := range providers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, open(t))
		})
	}
}

type redisFleet struct {
	*redisServer
	relay *tcpRelay
}

func (f *redisFleet) next(relayed bool) []string {
	addr := f.addr
	if relayed {
		f.relay = newRelay(f.t, f.addr)
		addr = f.relay.addr
	}
	return []string{"REDIS_URL=redis://" + addr, "NAMESPACE=shop"}
}

func (f *redisFleet) cut()         { f.relay.cut() }
func (f *redisFleet) mend()        { f.relay.lead(f.addr) }
func (f *redisFleet) awaitShared() { f.awaitKeys(leaseKeys, 0) }

const peerSecret = "what-only-the-replicas-of-shop-know"

// peerFleet is a fixed list of addresses. If relays is set, each is a relay to its replica,
// and cutting one replica off cuts them all apart.
type peerFleet struct {
	t         *testing.T
	addresses []string
	used      int
	relays    map[*tcpRelay]string // and their targets
}

func newPeerFleet(t *testing.T, size int) *peerFleet {
	f := &peerFleet{t: t}
	for range size {
		f.addresses = append(f.addresses, freeAddr(t))
	}
	return f
}

// at returns the settings of the replica at one of the addresses.
func (f *peerFleet) at(i int) []string {
	return []string{"PEERS=" + strings.Join(f.addresses, ","), "PEER_SECRET=" + peerSecret, "NAMESPACE=shop", "PEER_LISTEN=" + f.addresses[i]}
}

func (f *peerFleet) next(bool) []string {
	settings, addr := f.at(f.used), f.addresses[f.used]
	f.used++
	if f.relays != nil {
		behind := freeAddr(f.t)
		f.relays[newRelayAt(f.t, addr, behind, net.Dial)] = behind
		settings = append(settings, "PEER_LISTEN="+behind, "PEER_ADVERTISE="+addr)
	}
	return settings
}

func (f *peerFleet) cut() {
	for relay := range f.relays {
		relay.cut()
	}
}

func (f *peerFleet) mend() {
	for relay, target := range f.relays {
		relay.lead(target)
	}
}

// awaitShared has nothing to do: a claim waits at the owner for a result that is on its way.
func (*peerFleet) awaitShared() {}

// startMember runs Larder with a provider's settings, and waits until it has joined.
func startMember(o *origin, fleet []string, settings ...string) *larder {
	o.t.Helper()
	return start(o.t, o.URL, slices.Concat(fleet, patient, settings)...).awaitConnected(true)
}

// startReplica runs Larder in the namespace "shop" of a Redis.
func startReplica(o *origin, redisURL string, settings ...string) *larder {
	o.t.Helper()
	return start(o.t, o.URL, slices.Concat([]string{"REDIS_URL=" + redisURL, "NAMESPACE=shop"}, patient, settings)...)
}

// replicas are Larders in one namespace.
type replicas []*larder

func startMembers(o *origin, f provider, n int, settings ...string) (all replicas) {
	o.t.Helper()
	for range n {
		all = append(all, startMember(o, f.next(false), settings...))
	}
	return all
}

func startReplicas(o *origin, redisURL string, n int, settings ...string) (all replicas) {
	o.t.Helper()
	for range n {
		all = append(all, startReplica(o, redisURL, settings...).awaitConnected(true))
	}
	return all
}

// pair is the start of most scenarios: replica a, and b which can be cut off.
type pair struct {
	*origin
	fleet provider
	a, b  *larder

	redis *redisServer // these two are nil with peers
	relay *tcpRelay
}

func newPair(t *testing.T, f provider, script func(*call), settings ...string) *pair {
	t.Helper()
	p := &pair{origin: newOrigin(t, script), fleet: f}
	if peers, ok := f.(*peerFleet); ok {
		peers.relays = map[*tcpRelay]string{}
	}
	p.a = p.join(append(settings, "REPLICA_NAME=a")...)
	p.b = startMember(p.origin, f.next(true), append(settings, "REPLICA_NAME=b")...)
	if redis, ok := f.(*redisFleet); ok {
		p.redis, p.relay = redis.redisServer, redis.relay
	}
	return p
}

// setupPair is newPair for what only Redis has.
func setupPair(t *testing.T, script func(*call), settings ...string) *pair {
	t.Helper()
	t.Parallel()
	return newPair(t, providers["redis"](t), script, settings...)
}

func (p *pair) join(settings ...string) *larder {
	p.t.Helper()
	return startMember(p.origin, p.fleet.next(false), settings...)
}

// warm has both replicas hold the first version of some pages.
func (p *pair) warm(paths ...string) {
	p.t.Helper()
	for _, path := range paths {
		p.a.get(path, site).is(200, "MISS", "v1")
		if hit := p.b.get(path, site).is(200, "HIT", "v1"); p.redis != nil { // a peer may have been sent it before it asked
			hit.because("fleet")
		}
	}
}

func (p *pair) cutOff() {
	p.t.Helper()
	p.fleet.cut()
	p.b.awaitConnected(false)
}

func (p *pair) reconnect() {
	p.t.Helper()
	p.fleet.mend()
	p.b.awaitConnected(true)
	if p.redis == nil {
		p.a.awaitConnected(true)
	}
}
