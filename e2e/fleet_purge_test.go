package e2e

import (
	"fmt"
	"syscall"
	"testing"
)

// firstHeld is an origin that holds back the first version of each page.
func firstHeld(g gate) func(*call) {
	return func(c *call) {
		if c.n == 1 {
			c.hold(g)
		}
		c.ok(fresh, storyTag)
	}
}

func TestFleetPurgeVoidsAFillInFlightElsewhere(t *testing.T) {
	t.Parallel()
	for _, query := range []string{"url=/", "tag=story"} {
		t.Run(query, func(t *testing.T) {
			forProviders(t, func(t *testing.T, f provider) {
				g := make(gate)
				p := newPair(t, f, firstHeld(g))
				old := later(func() *answer { return p.b.get("/", site) })
				p.awaitRequests(1)
				p.a.purgeAnswer(query+"&wait=true", 200)
				g.open()
				equal(t, "body from before the purge", receive(t, old).body, "v1")
				f.awaitShared()
				p.join().get("/", site).is(200, "MISS", "v2")
				p.a.get("/", site).is(200, "HIT", "v2")
				p.b.get("/", site).is(200, "HIT", "v2")
			})
		})
	}
}

func TestFleetRequestAfterAPurgeDoesNotWaitForAnOlderFill(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		g := make(gate)
		p := newPair(t, f, firstHeld(g))
		old := later(func() *answer { return p.b.get("/", site) })
		p.awaitRequests(1)
		p.a.purge("url=/")
		p.a.get("/", site).is(200, "MISS", "v2")
		g.open()
		receive(t, old)
		p.join().get("/", site).is(200, "HIT", "v2")
	})
}

func TestFleetKeepsCollapsingThroughAPurge(t *testing.T) {
	t.Parallel()
	for tag, want := range map[string]string{"other": "v1", "story": "v2"} {
		t.Run(tag, func(t *testing.T) {
			forProviders(t, func(t *testing.T, f provider) {
				g := make(gate)
				p := newPair(t, f, firstHeld(g))
				waiters := replicas{p.b, p.join()}
				later(func() *answer { return p.a.get("/", site) })
				p.awaitRequests(1)
				answers := crowd(2, func(i int) *answer { return waiters[i].get("/", site) })
				waiters[0].awaitWaiting(1)
				waiters[1].awaitWaiting(1)
				p.a.purgeAnswer("wait=true&tag="+tag, 200)
				if p.redis != nil { // peers do not poll
					polls := p.relay.count(claimsSent)
					eventually(t, "the wait to go on", func() bool { return p.relay.count(claimsSent) > polls+2 })
				}
				g.open()
				for _, a := range answers() {
					equal(t, "body", a.body, want)
				}
			})
		})
	}
}

func TestFleetPurgeReachesAPausedReplicaAfterItsSenderHasDied(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, cacheable)
		p.warm("/waited", "/", "/kept")
		p.join("REPLICA_NAME=c")
		eventually(t, "three members", func() bool { return p.a.stats().Fleet.MemberCount == 3 })
		p.b.pause()
		result := p.a.purgeAnswer("url=/waited&wait=true", 504)
		equal(t, "reach", fmt.Sprint(result.Fleet.Members, result.Fleet.Confirmed, result.Fleet.Unconfirmed), "3 [a c] [b]")
		p.a.purgeAnswer("url=/", 200)
		p.a.kill()
		f.cut() // which loses what was on its way to b
		f.mend()
		p.b.signal(syscall.SIGCONT)
		eventually(t, "the purges to arrive", func() bool { return !p.b.holds("/") && !p.b.holds("/waited") })
		equal(t, "another page is held", p.b.holds("/kept"), true)
	})
}

func TestFleetWaitNamesAStalledReplica(t *testing.T) {
	for name, command := range map[string]string{"listed": "PING", "after Redis lost the members": "FLUSHALL"} {
		t.Run(name, func(t *testing.T) {
			p := setupPair(t, cacheable)
			p.warm("/")
			eventually(t, "two members", func() bool { return p.a.stats().Fleet.MemberCount == 2 })
			p.relay.stall()
			p.redis.do(command)
			result := p.a.purgeAnswer("url=/&wait=true", 504)
			reach := result.Fleet
			equal(t, "reach", fmt.Sprint(reach.Published, reach.Members, reach.Missing, reach.Confirmed, reach.Unconfirmed), "true 2 0 [a] [b]")
			contains(t, "error", result.Error, "not confirmed by b")
			p.relay.lead(p.redis.addr)
			eventually(t, "the purge to arrive", func() bool { return !p.b.holds("/") })
		})
	}
}

func TestFleetPurgeThatIsLocalOnlySaysSoAndIsPublishedLater(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, cacheable)
		p.warm("/")
		p.cutOff()
		result := p.b.purgeAnswer("url=/", 503)
		contains(t, "error", result.Error, "local only")
		equal(t, "purged", result.Purged, 1)
		equal(t, "pending", p.b.stats().Fleet.Pending, 1)
		p.reconnect()
		eventually(t, "the purge to arrive", func() bool { return !p.a.holds("/") })
		p.b.get("/", site).is(200, "MISS", "v2")
	})
}

func TestFleetReplicaCatchesUp(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, cacheable)
		p.warm("/purged", "/kept")
		p.cutOff()
		p.a.admin("POST", "/purge?url=/purged", "")
		p.reconnect()
		p.b.get("/purged", site).is(200, "MISS", "v2")
		p.b.get("/kept", site).is(200, "HIT", "v1").because("")
	})
}

// Replica b misses a purge, and the only replica that knew of it is gone.
func TestFleetPurgedContentOutlivesNoLossOfTheLog(t *testing.T) {
	for name, lose := range map[string]func(*redisServer){
		"restart from an older dump": (*redisServer).restart,
		"empty restart":              func(r *redisServer) { r.do("FLUSHALL"); r.do("SAVE"); r.restart() },
		"FLUSHALL":                   func(r *redisServer) { r.do("FLUSHALL") },
		"trimming":                   func(r *redisServer) { r.do("XTRIM " + logKey + " MAXLEN 1") },
		"overwriting":                func(r *redisServer) { r.do("SET " + logKey + " x") },
		"eviction": func(r *redisServer) {
			r.do("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1")
			r.awaitKeys("*", 0)
			r.do("CONFIG SET maxmemory 0")
		},
		"eviction of the log alone": func(r *redisServer) { r.do("DEL " + logKey) },
	} {
		t.Run(name, func(t *testing.T) {
			p := setupPair(t, cacheable)
			p.warm("/")
			p.redis.do("SAVE")
			p.cutOff()
			p.a.purge("url=/")
			p.a.purge("url=/other")
			p.a.kill()
			lose(p.redis)
			p.reconnect()
			p.b.get("/", site).is(200, "MISS", "v2")
			equal(t, "flushes", p.b.stats().Fleet.Flushes, 1)
			p.join().get("/", site).is(200, "HIT", "v2")
		})
	}
}

func TestFleetNoticesALossWhileConnected(t *testing.T) {
	p := setupPair(t, taggedByPath)
	p.warm("/")
	p.redis.do("FLUSHALL")
	p.a.awaitFlush()
	p.b.awaitFlush()
	replicas{p.a, p.b}.checkPurging(t, "/page")
}

func TestFleetPurgeSentToADeposedMasterIsSentAgain(t *testing.T) {
	p := setupPair(t, cacheable)
	promoted := startStandby(t, p.redis)
	promoted.do("REPLICAOF NO ONE")
	moved := startReplica(p.origin, "redis://"+promoted.addr).awaitConnected(true)
	moved.get("/", site).is(200, "MISS", "v1")
	moved.get("/kept", site).is(200, "MISS", "v1")
	p.b.purge("url=/")
	p.relay.lead(promoted.addr)
	eventually(t, "the purge to arrive", func() bool { return !moved.holds("/") })
	p.b.awaitConnected(true).get("/", site).is(200, "MISS", "v2")
	equal(t, "another page is held", moved.holds("/kept"), true)
}

func TestFleetRestartFromASnapshot(t *testing.T) {
	for name, test := range map[string]struct{ command, logged string }{
		"catches up":  {"PING", `"loaded":1,"skipped":1`},
		"trimmed log": {"XTRIM " + logKey + " MAXLEN 1", "does not go back to the snapshot"},
		"new log":     {"DEL " + logKey, "does not go back to the snapshot"},
	} {
		t.Run(name, func(t *testing.T) {
			p := setupPair(t, cacheable)
			dir := "SNAPSHOT_DIR=" + t.TempDir()
			l := p.join(dir)
			l.get("/purged", site)
			l.get("/kept", site)
			l.stop()
			p.a.purge("url=/purged")
			p.redis.do(test.command)
			l = p.join(dir)
			l.awaitOutput(test.logged)
			equal(t, "the other page is held", l.holds("/kept"), test.command == "PING")
			l.get("/purged", site).is(200, "MISS", "v2")
		})
	}
}

func TestFleetCatchesUpBeforeItTrustsWhatWasSaved(t *testing.T) {
	t.Parallel()
	large := noise(1<<20 + 1) // so that no other replica has it
	for _, setting := range []string{"SNAPSHOT_DIR", "DISK_DIR"} {
		t.Run(setting, func(t *testing.T) {
			forProviders(t, func(t *testing.T, f provider) {
				o := newOrigin(t, func(c *call) { c.reply(200, fmt.Sprint(c.n, large), fresh) })
				other, saving := startMember(o, f.next(false)), append(f.next(false), setting+"="+t.TempDir())
				if setting == "DISK_DIR" {
					saving = append(saving, "DISK_SIZE=64MiB")
				}
				l := startMember(o, saving)
				l.get("/purged", site)
				l.get("/kept", site)
				l.stop()
				other.purge("url=/purged")
				l = startMember(o, saving)
				eventually(t, "the other page", func() bool { return l.holds("/kept") })
				equal(t, "version", l.get("/purged", site).was(200, "MISS").body[:1], "2")
			})
		})
	}
}
