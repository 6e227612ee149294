package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// setupPeers starts a fleet in which every listed address has a replica.
func setupPeers(t *testing.T, n int, script func(*call), settings ...string) (*peerFleet, replicas, *origin) {
	t.Helper()
	t.Parallel()
	f, o := newPeerFleet(t, n), newOrigin(t, script)
	return f, startMembers(o, f, n, settings...), o
}

func TestPeersRollingRestartIsNotAColdCache(t *testing.T) {
	const pages = 60
	f, all, o := setupPeers(t, 3, cacheable)
	for i := range pages {
		all[i%3].get(fmt.Sprint("/", i), site).is(200, "MISS", "v1")
	}
	for i := range all {
		all[i].stop()
		all[i] = startMember(o, f.at(i))
		all[i].awaitOutput("warmed from the peers")
	}
	for i := range 3 * pages {
		all[i/pages].get(fmt.Sprint("/", i%pages), site).is(200, "HIT", "v1")
	}
	o.expectRequests(pages)
	for _, l := range all {
		status := l.stats().Fleet
		equal(t, "members, missing and flushes", fmt.Sprint(status.MemberCount, status.Missing, status.Flushes), "3 0 0")
	}
}

func TestPeersNewOwnerAsksTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	const pages = 40
	f, o := newPeerFleet(t, 2), newOrigin(t, func(c *call) { c.reply(200, noise(30_000), fresh) })
	first := startMember(o, f.at(0))
	for i := range pages {
		first.get(fmt.Sprint("/", i), site).was(200, "MISS")
	}
	small := startMember(o, f.at(1), "CACHE_SIZE=512KiB") // which has no room to be warmed with them all
	for i := range pages {
		small.get(fmt.Sprint("/", i), site).was(200, "HIT")
	}
	equal(t, "some came from the peer on request", small.stats().Fleet.SharedHits > 0, true)
}

func TestPeersPausedOneCostsOneTimeoutAndThenNothing(t *testing.T) {
	_, all, _ := setupPeers(t, 3, cacheable, "PEER_TIMEOUT=2s")
	all[2].pause()
	for i := 0; all[0].stats().Fleet.Missing == 0; i++ {
		all[0].get(fmt.Sprint("/first", i), site).is(200, "MISS", "v1")
	}
	eventually(t, "the other to notice", func() bool { return all[1].stats().Fleet.Missing == 1 })
	for i := range 30 { // a third of these were its keys
		all[0].get(fmt.Sprint("/", i), site).is(200, "MISS", "v1")
		all[1].get(fmt.Sprint("/", i), site).is(200, "HIT", "v1")
	}
	equal(t, "warnings", strings.Count(all[0].output.String(), "cannot reach a peer"), 1)
	contains(t, "/metrics", all[0].admin("GET", "/metrics", "").body, "larder_fleet_connected 1\n", "larder_fleet_missing_peers 1\n")
	all[2].signal(syscall.SIGCONT)
	eventually(t, "the peer to be back", func() bool { return all[0].stats().Fleet.Missing == 0 })
}

func TestPeersOneThatIsKilledAndStartsAgainIsNotWaitedFor(t *testing.T) {
	f, all, o := setupPeers(t, 2, cacheable)
	all[1].kill()
	equal(t, "published", all[0].purgeAnswer("url=/", 503).Fleet.Published, false)
	startMember(o, f.at(1), "REPLICA_NAME=again")
	result := all[0].purgeAnswer("url=/&wait=true", 200)
	equal(t, "members", result.Fleet.Members, 2)
	equal(t, "the new one has confirmed", slices.Contains(result.Fleet.Confirmed, "again"), true)
}

func TestPeersLastOneServesAsAWholeFleet(t *testing.T) {
	_, all, _ := setupPeers(t, 2, cacheable)
	all[1].stop()
	equal(t, "members", all[0].purgeAnswer("url=/&wait=true", 200).Fleet.Members, 1)
	status := all[0].stats().Fleet
	equal(t, "connected, missing and pending", fmt.Sprint(status.Connected, status.Missing, status.Pending), "true 0 0")
	lacks(t, "log", all[0].output.String(), `"level":"warn"`)
}

func TestPeersDoNotUndoEachOthersEmptying(t *testing.T) {
	t.Parallel()
	const pages = 20
	f, o := newPeerFleet(t, 3), newOrigin(t, cacheable)
	strict, lenient, lost := startMember(o, f.at(0), "FLEET_MAX_DISCONNECT=1s"), startMember(o, f.at(1)), startMember(o, f.at(2))
	for i := range 2 * pages {
		[]*larder{strict, lenient}[i%2].get(fmt.Sprint("/", i/2), site)
	}
	lost.kill()
	strict.awaitOutput("a peer has been missing for 1s, the maximum disconnection")
	for i := range pages {
		strict.get(fmt.Sprint("/", i), site).is(200, "MISS", "v2")
	}
	equal(t, "missing", strict.purgeAnswer("url=/", 200).Fleet.Missing, 1)
}

func TestPeersSlowFillIsNotOvertakenAndThenStored(t *testing.T) {
	g := make(gate)
	_, all, _ := setupPeers(t, 2, func(c *call) {
		c.head(200, fresh)
		c.send("v")
		if c.n == 1 {
			c.hold(g)
		}
		c.send(fmt.Sprint(c.n))
	}, "FLEET_LEASE=1s")
	slow := all[0].open("/", site).read("v")
	all[1].get("/", site).is(200, "MISS", "v2")
	all[1].stop() // which waits until the result has been delivered
	equal(t, "copies beside the fill", len(all[0].explain("http://site/").Variants), 0)
	g.open()
	equal(t, "the slow body", slow.finish().body, "1")
}

func TestPeersGapThatCannotBeFilledEmptiesTheCache(t *testing.T) {
	t.Parallel()
	p := newPair(t, newPeerFleet(t, 2), cacheable)
	p.warm("/purged", "/other")
	p.cutOff()
	p.a.purgeAnswer("url=/purged", 503)
	for i := range 100 { // more than the 4 MiB that a ledger keeps
		p.a.admin("POST", "/purge", fmt.Sprintf(`{"url": ["/%d%s"]}`, i, strings.Repeat("x", 50_000)), "Content-Type: application/json").was(503, "")
	}
	p.reconnect()
	p.b.awaitFlush()
	p.b.get("/purged", site).is(200, "MISS", "v2")
	equal(t, "who holds the other page", fmt.Sprint(p.a.holds("/other"), p.b.holds("/other")), "true false")
}

func TestPeersSnapshotIsDroppedWhenNobodyKnowsWhatWasPurgedSince(t *testing.T) {
	t.Parallel()
	f, o, dir := newPeerFleet(t, 2), newOrigin(t, cacheable), "SNAPSHOT_DIR="+t.TempDir()
	saving, other := startMember(o, f.at(0), dir), startMember(o, f.at(1))
	saving.get("/", site).is(200, "MISS", "v1")
	saving.stop()
	other.purge("url=/")
	other.stop()
	saving = startMember(o, f.at(0), dir)
	saving.awaitOutput("does not go back to the snapshot")
	saving.get("/", site).is(200, "MISS", "v2")
}

func TestPeersWrongSecretOrNamespaceJoinsNothing(t *testing.T) {
	t.Parallel()
	for setting, cause := range map[string]string{
		"PEER_SECRET=" + strings.ToUpper(peerSecret): "another peer secret", "NAMESPACE=blog": `its namespace is \"shop\", not \"blog\"`,
	} {
		f, o := newPeerFleet(t, 2), newOrigin(t, cacheable)
		member := startMember(o, f.at(0), "LOG_LEVEL=debug")
		member.get("/", site).is(200, "MISS", "v1")
		stranger := start(t, o.URL, append(f.at(1), setting, "LOG_LEVEL=debug")...)
		contains(t, "log", stranger.awaitOutput("a peer is refused"), cause, f.addresses[0])
		member.awaitOutput("a caller has another peer secret or namespace")
		stranger.get("/", site).is(200, "MISS", "v2")
		stranger.purgeAnswer("all=true", 503)
		equal(t, "the member's page is held", member.holds("/"), true)
		equal(t, "connected", stranger.stats().Fleet.Connected, false)
		for _, l := range []*larder{member, stranger} {
			equal(t, "members", l.stats().Fleet.MemberCount, 1)
			lacks(t, "log and /config", strings.ToLower(l.output.String()+l.admin("GET", "/config", "").body), peerSecret)
		}
	}
}

func TestPeersTrafficIsEncrypted(t *testing.T) {
	t.Parallel()
	f := newPeerFleet(t, 2)
	p := newPair(t, f, cacheable)
	p.warm("/a-telling-path")
	p.a.purge("url=/a-telling-path&wait=true")
	var calls int
	for relay := range f.relays {
		equal(t, "paths in the clear", relay.count("a-telling-path"), 0)
		calls += relay.count("h2") // in the handshake
	}
	equal(t, "the relays have carried calls", calls > 0, true)
}

func TestPeersByNameAndWithASecretInAFile(t *testing.T) {
	t.Parallel()
	o, first, second := newOrigin(t, cacheable), portOf(freeAddr(t)), portOf(freeAddr(t))
	settings := []string{"NAMESPACE=shop", "PEER_SECRET_FILE=" + tempFile(t, "secret", peerSecret+"\r\n"), "PEERS=localhost:" + first + ", localhost"}
	a, b := startMember(o, settings, "PEER_LISTEN=127.0.0.1:"+first), startMember(o, settings, "PEER_LISTEN=127.0.0.1:"+second)
	a.get("/", site).is(200, "MISS", "v1")
	b.get("/", site).is(200, "HIT", "v1")
	equal(t, "missing", a.stats().Fleet.Missing+b.stats().Fleet.Missing, 0)
}

func TestPeersSettingsThatAreRefused(t *testing.T) {
	t.Parallel()
	f, taken := newPeerFleet(t, 1), newOrigin(t, cacheable).Listener.Addr().String()
	for setting, want := range map[string]string{
		"REDIS_URL=redis://127.0.0.1": "cannot be set together with LARDER_REDIS_URL",
		"PEER_SECRET=hunter2":         "the secret has 7 characters, and needs at least 32",
		"PEER_SECRET= ":               "LARDER_PEER_SECRET is not set: required with LARDER_PEERS",
		"NAMESPACE= ":                 "LARDER_NAMESPACE is not set: required with LARDER_PEERS",
		"PEERS=http://a:1":            `"http://a:1" does not name a host`,
		"PEERS=a:70000":               "a port from 1 to 65535",
		"PEER_ADVERTISE=name:7946":    "must be an IP address and a port",
		"PEER_LISTEN=" + taken:        "LARDER_PEER_LISTEN",
	} {
		_, stderr, code := command(t, environ(append(f.at(0), "UPSTREAM="+taken, setting)...))
		contains(t, setting, stderr, want)
		lacks(t, setting, stderr, "hunter2")
		equal(t, "it has failed", code != 0, true)
	}
}
