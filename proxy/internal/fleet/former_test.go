package fleet_test

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// In these tests a replica of this build plays an earlier release, by asking for former keys and
// renaming nothing. The tests of make compat run the releases themselves.

const (
	formerFacet = "\nrule=former"
	// pages is enough for each replica to own some under either key.
	pages = 40
)

func rename(key string) string { return strings.TrimSuffix(key, formerFacet) }

// missPage is a miss for a page, as the replica's release makes it.
func (r *replica) missPage(i int) fleet.Miss {
	if r.released {
		return r.miss(page(i) + formerFacet)
	}
	miss := r.miss(page(i))
	miss.FormerKey = page(i) + formerFacet
	return miss
}

// stored returns the content that the replica's own store has for a miss, if any.
func (r *replica) stored(miss fleet.Miss) string {
	o, _ := r.store.Peek(miss.Key, miss.Selector, time.Now())
	if o == nil {
		return ""
	}
	defer o.Release()
	return text(o)
}

// expectPages asks the fleet for each page, unless the store has the wanted content already.
func (r *replica) expectPages(content, want string) {
	r.t.Helper()
	for i := range pages {
		miss := r.missPage(i)
		if r.stored(miss) != want {
			r.expect(miss, content, want)
		}
	}
}

func (r *replica) purgePages() {
	r.t.Helper()
	var p purge.Purge
	for i := range pages {
		p.Selectors = append(p.Selectors, purge.Selector{Host: "shop.test", Target: fmt.Sprint("/", i)})
	}
	_, reach := r.Purge(r.t.Context(), p, true)
	if reach.Problem() != "" {
		r.t.Fatal(reach.Problem())
	}
}

// upgrade starts the replicas of a fleet that is moving to this release.
type upgrade func(released bool) *replica

func startAs(t *testing.T, released bool, join fleet.Join) *replica {
	t.Helper()
	r := start(t, func(self fleet.Replica) (fleet.Fleet, error) {
		if !released {
			self.Rename = rename
		}
		return join(self)
	})
	r.released = released
	return r
}

// seesReleased is a network to which the members with the name "released" have not said that they are upgraded.
type seesReleased struct {
	*mesh.Mesh
	mu           sync.Mutex
	actual, seen *mesh.View
}

func (n *seesReleased) View() *mesh.View {
	n.mu.Lock()
	defer n.mu.Unlock()
	view := n.Mesh.View()
	if view != n.actual {
		n.actual, n.seen = view, &mesh.View{Self: view.Self, Others: slices.Clone(view.Others), Listed: view.Listed}
		for i, m := range view.Others {
			n.seen.Others[i].FormerKeys = m.FormerKeys || m.Name == "released"
		}
	}
	return n.seen
}

func upgradeOfPeers(t *testing.T) upgrade {
	var addresses []string
	return func(released bool) *replica {
		l := listen()
		addresses = append(addresses, l.Addr().String())
		opts := peers.Options{Options: patient, Peers: addresses, Secret: secret, Listener: l}
		network := must(peers.Listen(opts, slog.New(slog.DiscardHandler)))
		opts.Network = &seesReleased{Mesh: network}
		if released {
			opts.Name = "released"
		}
		return startAs(t, released, peers.New(opts))
	}
}

// relay passes connections on to Redis, and changes the key that lists the upgraded members. So a
// replica behind it is not among those. It returns its address.
func relay(t *testing.T, server string) string {
	l := listen()
	t.Cleanup(func() { _ = l.Close() })
	pass := func(client net.Conn) {
		defer client.Close()
		upstream, err := net.Dial("tcp", server)
		if err != nil {
			return
		}
		defer upstream.Close()
		go func() { _, _ = io.Copy(client, upstream) }()
		for lines := bufio.NewReader(client); err == nil; {
			var line string
			line, err = lines.ReadString('\n')
			_, _ = io.WriteString(upstream, strings.Replace(line, "}:upgraded", "}:released", 1))
		}
	}
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go pass(client)
		}
	}()
	return l.Addr().String()
}

func upgradeOnRedis(t *testing.T) upgrade {
	server := startRedis(t)
	return func(released bool) *replica {
		address := server
		if released {
			address = relay(t, server)
		}
		return startAs(t, released, redis.New(redis.Options{Options: patient, Addresses: []string{address}}))
	}
}

func eachUpgrade(t *testing.T, test func(t *testing.T, start upgrade)) {
	t.Run("peers", func(t *testing.T) { test(t, upgradeOfPeers(t)) })
	t.Run("redis", func(t *testing.T) { test(t, upgradeOnRedis(t)) })
}

func TestMixedFleetFetchesOnceAndPurgesUnderBothKeys(t *testing.T) {
	eachUpgrade(t, func(_ *testing.T, start upgrade) {
		all := []*replica{start(true), start(false), start(false)}
		awaitMembers(all...)
		for i, writer := range all {
			content := fmt.Sprint("v", i)
			writer.expectPages(content, "fetched "+content)
			for _, reader := range all {
				reader.expectPages("another", content)
			}
			all[(i+1)%len(all)].purgePages()
		}
	})
}

func TestResponsesOfAReleaseOutlastIt(t *testing.T) {
	eachUpgrade(t, func(_ *testing.T, start upgrade) {
		old, a, b := start(true), start(false), start(false)
		awaitMembers(old, a, b)
		old.expectPages("old", "fetched old")
		old.leave()
		awaitMembers(a, b)
		a.expectPages("another", "old")
		b.expectPages("another", "old")

		a.purgePages()
		b.expectPages("new", "fetched new")
		a.expectPages("another", "new")
	})
}

func TestReleasedPeerWarmsUnderThePresentKeys(t *testing.T) {
	start := upgradeOfPeers(t)
	old := start(true)
	old.expectPages("old", "fetched old")
	current := start(false)
	for i := range pages {
		eventually(t, "the page is copied", func() bool { return current.stored(current.missPage(i)) == "old" })
		if current.stored(old.missPage(i)) != "" {
			t.Errorf("page %d is stored under its former key too", i)
		}
	}
}

// leftInRedis returns a way to start replicas, on a Redis in which a release has left the pages.
func leftInRedis(t *testing.T) upgrade {
	start := upgradeOnRedis(t)
	old := start(true)
	old.expectPages("old", "fetched old")
	old.leave()
	return start
}

func TestFormerKeyInRedisIsReadOnlyIfTheMissNamesIt(t *testing.T) {
	r := leftInRedis(t)(false)
	r.expect(r.miss(page(0)), "new", "fetched new")
	r.expect(r.missPage(1), "new", "old")
	r.expect(r.miss(page(1)), "new", "old") // It has been copied, and so outlasts an edit of its rule.
}

func TestPurgeReachesAFormerKeyInRedis(t *testing.T) {
	r := leftInRedis(t)(false)
	r.purgePages()
	r.expectPages("new", "fetched new")
}

func TestOutdatedResponseDoesNotComeBackFromItsFormerKey(t *testing.T) {
	r := leftInRedis(t)(false)
	refresh := r.missPage(0)
	refresh.Wanted = func(*store.Object) bool { return false }
	_, lease := r.Claim(t.Context(), refresh)
	lease.Finish(nil, 0, true)
	r.expect(r.missPage(0), "new", "fetched new")
}

func TestFormerKeyInRedisKeepsItsVariantsApart(t *testing.T) {
	start := upgradeOnRedis(t)
	themed := func(r *replica, theme string) fleet.Miss {
		miss := r.missPage(0)
		miss.Selector.Header = message.Header{{Name: "X-Theme", Value: theme}}
		return miss
	}
	old := start(true)
	miss := themed(old, "dark")
	_, lease := old.Claim(t.Context(), miss)
	dark := old.response(miss.Key, "dark")
	defer dark.Release()
	dark.Vary, dark.Variant = "x-theme", miss.Selector.Variant("x-theme")
	lease.Finish(dark, time.Hour, false)
	old.leave()

	r := start(false)
	r.expect(themed(r, "dark"), "another", "dark")
	r.expect(themed(r, "light"), "light", "fetched light")
}
