package fleet_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

func stacks() string {
	all := make([]byte, 1<<20)
	return string(all[:runtime.Stack(all, true)])
}

// expectNoGoroutines checks that Larder's own goroutines have done their work when Close returns.
// Those of the libraries get time to notice that their sockets are closed.
func expectNoGoroutines(t *testing.T, before int) {
	t.Helper()
	for _, name := range []string{"fleet/redis.(", "fleet/peers.(", "mesh.(*Mesh).discover", "mesh.(*transport).receive"} {
		if all := stacks(); strings.Contains(all, name) {
			t.Errorf("%s is running after Close:\n%s", name, all)
		}
	}
	defer func() {
		if t.Failed() {
			t.Log(stacks())
		}
	}()
	eventually(t, "all goroutines have ended", func() bool { return runtime.NumGoroutine() <= before })
}

func TestReplicasShareAndPurgeAndLeaveNoGoroutine(t *testing.T) {
	eachKind(t, func(t *testing.T, next func() fleet.Join) {
		before := runtime.NumGoroutine()
		a, b := start(t, next()), start(t, next())
		awaitMembers(a, b)
		for i := range 10 {
			a.expect(a.miss(page(i)), "one", "fetched one")
			b.expect(b.miss(page(i)), "two", "one")
		}
		_, reach := b.Purge(t.Context(), purge.Everything(), true)
		if problem := reach.Problem(); problem != "" || len(reach.Confirmed) != 2 || a.store.Stats().Bytes > 0 {
			t.Errorf("the purge has reached %+v: %s", reach, problem)
		}
		_, lease := a.Claim(t.Context(), a.miss(page(0)))
		if lease == nil || lease.Term() != 3*time.Second {
			t.Fatalf("after the purge, the lease is %+v", lease)
		}
		a.leave()
		b.leave()
		late := a.response(page(0), "late")
		lease.Finish(late, time.Hour, false)
		late.Release()
		expectNoGoroutines(t, before)
		if used := a.store.Memory().Used(); used != 0 {
			t.Errorf("%d bytes are still in use", used)
		}
	})
}

func TestReplicaThatReachesNobodySaysSoAndLeavesNoGoroutine(t *testing.T) {
	silent := listen() // It accepts nothing.
	defer silent.Close()
	address, hasty := []string{silent.Addr().String()}, fleet.Options{Namespace: "shop", Timeout: 50 * time.Millisecond}
	for obstacle, join := range map[string]fleet.Join{
		"no peer could be reached, and it will be sent again in the background":         peers.New(peers.Options{Options: hasty, Peers: address, Secret: secret, Listener: listen()}),
		"it could not be published to Redis, and will be tried again in the background": redis.New(redis.Options{Options: hasty, Addresses: address}),
	} {
		before := runtime.NumGoroutine()
		r := start(t, join)
		r.expect(r.miss(page(0)), "one", "fetched one")
		_, reach := r.Purge(t.Context(), purge.Everything(), false)
		if got := reach.Problem(); got != "the purge was local only: "+obstacle {
			t.Errorf("the problem is %q", got)
		}
		r.leave()
		expectNoGoroutines(t, before)
	}
}

func TestClusterAndSentinelClientsLeaveNoGoroutine(t *testing.T) {
	master := startRedis(t)
	host, port, _ := net.SplitHostPort(master)
	settings := filepath.Join(t.TempDir(), "sentinel.conf")
	if err := os.WriteFile(settings, fmt.Appendf(nil, "sentinel monitor main %s %s 1\n", host, port), 0o600); err != nil {
		t.Fatal(err)
	}
	sentinel := startRedis(t, settings, "--sentinel")
	node := startRedis(t, "--cluster-enabled", "yes", "--cluster-announce-ip", host, "--cluster-port", freePort())
	client := goredis.NewClient(&goredis.Options{Addr: node})
	must(client.ClusterAddSlotsRange(t.Context(), 0, 16383).Result())
	_ = client.Close()

	for _, opts := range []redis.Options{
		{Options: patient, Addresses: []string{sentinel}, MasterName: "main"},
		{Options: patient, Addresses: []string{node}, Cluster: true},
	} {
		before := runtime.NumGoroutine()
		a, b := start(t, redis.New(opts)), start(t, redis.New(opts))
		awaitMembers(a, b)
		for i := range 10 { // The two keys of a page are in different hash slots.
			a.expect(a.miss(page(i)+formerFacet), "one", "fetched one")
		}
		a.leave()
		for i := range 10 {
			b.expect(b.missPage(i), "two", "one")
		}
		b.leave()
		expectNoGoroutines(t, before)
	}
}

func TestInvalidOptionsAreRefusedAndLeaveNoPortOpen(t *testing.T) {
	var listeners []net.Listener
	onPeers := func(opts peers.Options) fleet.Join {
		opts.Listener = listen()
		listeners = append(listeners, opts.Listener)
		return peers.New(opts)
	}
	taken := listen()
	defer taken.Close()
	one := []string{taken.Addr().String()}
	for want, join := range map[string]fleet.Join{
		"needs a namespace":       redis.New(redis.Options{Addresses: one}),
		`"a{b}" must be`:          redis.New(redis.Options{Options: fleet.Options{Namespace: "a{b}"}, Addresses: one}),
		"cannot be negative":      redis.New(redis.Options{Options: fleet.Options{Namespace: "a", Lease: -1}, Addresses: one}),
		"the server's address":    redis.New(redis.Options{Options: patient}),
		"a cluster or Sentinel":   redis.New(redis.Options{Options: patient, Addresses: []string{one[0], one[0]}}),
		"only the database 0":     redis.New(redis.Options{Options: patient, Addresses: one, Cluster: true, DB: 1}),
		"need TLS":                redis.New(redis.Options{Options: patient, Addresses: one, TLSServerNames: []string{"a"}}),
		"a namespace":             onPeers(peers.Options{Peers: one, Secret: secret}),
		"needs at least 32":       onPeers(peers.Options{Options: patient, Peers: one}),
		"names no host":           onPeers(peers.Options{Options: patient, Secret: secret}),
		"cannot listen for peers": peers.New(peers.Options{Options: patient, Peers: one, Secret: secret, Listen: one[0]}),
	} {
		if f, err := join(fleet.Replica{Store: newStore()}); f != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	for _, l := range listeners {
		if l.Close() == nil {
			t.Errorf("%s was left open", l.Addr())
		}
	}
}
