package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

const (
	logKey     = "larder:shop:{shop}:log"
	entryKeys  = "*:entry:*"
	leaseKeys  = "*:lease:*"
	noteKeys   = "*:note:*"
	claimsSent = ":lease:" // in each command about a shared value, and in no other
)

func (l *larder) awaitConnected(want bool) *larder {
	l.t.Helper()
	eventually(l.t, fmt.Sprint("connected to be ", want), func() bool { return l.stats().Fleet.Connected == want })
	return l
}

// awaitFlush waits until the replica has emptied itself and joined again.
func (l *larder) awaitFlush() {
	l.t.Helper()
	eventually(l.t, "a flush", func() bool { f := l.stats().Fleet; return f.Flushes > 0 && f.Connected })
}

// holds reports whether the replica has a fresh copy, and fetches nothing.
func (l *larder) holds(path string) bool {
	return l.get(path, site, "Cache-Control: only-if-cached").StatusCode == http.StatusOK
}

func (l *larder) purgeAnswer(query string, status int) proxy.PurgeResult {
	l.t.Helper()
	return decode[proxy.PurgeResult](l.admin(http.MethodPost, "/purge?"+query, "").was(status, ""))
}

func taggedByPath(c *call) { c.ok(fresh, "Surrogate-Key: "+c.URL.Path) }

// heldOrigin answers one request for each value sent to turns, as /page, or with
// an error as /failing. Pages under /open/ need no turn.
type heldOrigin struct {
	*origin
	turns gate
}

func newHeldOrigin(t *testing.T) heldOrigin {
	turns := make(gate, 1)
	return heldOrigin{turns: turns, origin: newOrigin(t, func(c *call) {
		if strings.HasPrefix(c.URL.Path, "/open/") {
			taggedByPath(c)
			return
		}
		c.hold(turns)
		switch {
		case strings.HasSuffix(c.URL.Path, "/failing"):
			c.reply(503, fmt.Sprint("v", c.n))
		case c.Header.Get("If-None-Match") != "":
			c.head(304, fresh, `ETag: "1"`)
		default:
			c.ok(fresh, `ETag: "1"`)
		}
	})}
}

// stampede has n requests wait at once, lets the origin answer one, and returns
// how many it got.
func (all replicas) stampede(o heldOrigin, n int, path string, status int, body string) int {
	o.t.Helper()
	before := o.requests()
	answers := crowd(n, func(i int) *answer { return all[i%len(all)].get(path, site) })
	for _, l := range all {
		l.awaitWaiting(n / len(all))
	}
	o.turns <- struct{}{}
	for _, a := range answers() {
		must(o.t, a.err)
		equal(o.t, "answer", fmt.Sprint(a.StatusCode, a.body), fmt.Sprint(status, body))
	}
	return o.requests() - before
}

func (all replicas) advance(d time.Duration) {
	for _, l := range all {
		l.advance(d)
	}
}

func (all replicas) checkCollapsing(o heldOrigin, dir string) {
	o.t.Helper()
	equal(o.t, "requests for a miss", all.stampede(o, 1000, dir+"/page", 200, "v1"), 1)
	all.advance(2 * time.Minute)
	equal(o.t, "requests for a revalidation", all.stampede(o, 100, dir+"/page", 200, "v1"), 1)
	equal(o.t, "validator", o.lastRequest().Header.Get("If-None-Match"), `"1"`)
	for _, body := range []string{"v1", "v2"} {
		equal(o.t, "requests in a negative TTL", all.stampede(o, 100, dir+"/failing", 503, body), 1)
		all[0].get(dir+"/failing", site).is(503, "HIT", body)
		all.advance(2 * time.Minute)
	}
}

// checkPurging sends each kind of purge to another replica.
func (all replicas) checkPurging(t *testing.T, dir string) {
	t.Helper()
	path, version := "/open"+dir, 1
	expectVersion := func() {
		t.Helper()
		for _, l := range all {
			equal(t, "body", l.get(path, site).body, fmt.Sprint("v", version))
		}
		version++
	}
	expectVersion()
	for i, query := range []string{"url=" + path, "prefix=/open/", "tag=" + path, "host=site", "all=true", "soft=true&tag=" + path} {
		result := all[i%len(all)].purgeAnswer(query+"&wait=true", 200)
		equal(t, "replicas that confirmed "+query, len(result.Fleet.Confirmed), len(all))
		expectVersion()
	}
	for _, change := range []func(){
		func() { equal(t, "published", all[0].purgeAnswer("url="+path, 200).Fleet.Published, true) },
		func() { all[0].do("POST", path, "", site); version++ },
	} {
		change()
		for _, l := range all {
			eventually(t, "the purge to arrive", func() bool { return !l.holds(path) })
		}
		eventually(t, "the purge to come back", func() bool { return all[0].stats().Fleet.Pending == 0 })
		expectVersion()
	}
}

func checkFleet(t *testing.T, redisURL string) (replicas, heldOrigin) {
	t.Helper()
	o := newHeldOrigin(t)
	all := startReplicas(o.origin, redisURL, 5, "NEGATIVE_TTL=1m")
	all.checkCollapsing(o, "/first")
	all.checkPurging(t, "/first")
	for _, l := range all {
		l.get("/open/unpurged", site) // so that a flush has something to count
	}
	return all, o
}

func TestFleetCollapsesAndPurges(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		o := newHeldOrigin(t)
		all := startMembers(o.origin, f, 5, "NEGATIVE_TTL=1m")
		all.checkCollapsing(o, "/first")
		all.checkPurging(t, "/first")
	})
}

func TestFleetInAnotherDatabase(t *testing.T) {
	t.Parallel()
	r, o := startRedis(t), newHeldOrigin(t)
	startReplicas(o.origin, "redis://"+r.addr+"/3", 2).checkPurging(t, "/page")
	contains(t, "keyspace", r.do("INFO keyspace"), "db3:")
	lacks(t, "keyspace", r.do("INFO keyspace"), "db0:")
}

func TestFleetOnAClusterAndAcrossItsFailover(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, documentedUser(t)...)
	all, o := checkFleet(t, "redis+cluster://larder:"+redisPassword+"@"+nodes[0].addr+"?addr="+nodes[1].addr)
	for i := range 30 {
		all[0].get(fmt.Sprint("/open/{", i, "}"), site).is(200, "MISS", "v1")
		all[1].get(fmt.Sprint("/open/{", i, "}"), site).is(200, "HIT", "v1")
	}
	for _, node := range nodes {
		equal(t, "the node has entries", len(node.keys(entryKeys)) > 0, true)
		equal(t, "refused commands", node.do("ACL LOG"), "[]")
	}

	master := nodes[slices.IndexFunc(nodes, func(node *redisServer) bool { return len(node.keys(logKey)) > 0 })]
	standby := startClusterNode(t, nodes, documentedUser(t)...)
	master.do("CONFIG SET repl-diskless-sync-delay 0")
	standby.await("CLUSTER REPLICATE "+master.do("CLUSTER MYID"), "OK")
	standby.await("INFO replication", "master_link_status:up")
	standby.await("CLUSTER INFO", "cluster_state:ok")
	for _, node := range nodes {
		node.await("CLUSTER NODES", standby.do("CLUSTER MYID"))
	}
	master.kill()
	all[0].awaitConnected(false).admin("POST", "/purge?url=/open/first", "").was(503, "")
	standby.do("CLUSTER FAILOVER TAKEOVER")
	all.checkAfterFailover(o)
}

func TestFleetAcrossASentinelFailover(t *testing.T) {
	t.Parallel()
	master := startRedis(t)
	standby := startStandby(t, master)
	sentinel := startSentinel(t, master)
	all, o := checkFleet(t, "redis+sentinel://"+sentinel.addr+"?master_name=main")

	sentinel.await("SENTINEL FAILOVER main", "OK")
	standby.await("ROLE", "master")
	all[0].admin("POST", "/purge?url=/open/first", "") // as a rule to the old master, which the new one no longer follows
	master.kill()
	all.checkAfterFailover(o)
}

// checkAfterFailover follows checkFleet, a purge of its page and a failover.
func (all replicas) checkAfterFailover(o heldOrigin) {
	o.t.Helper()
	for _, l := range all {
		l.awaitFlush()
	}
	all[0].purgeAnswer("url=/barrier&wait=true", 200)
	for _, l := range all {
		equal(o.t, "body", l.get("/open/first", site).body, "v11")
	}
	all.checkCollapsing(o, "/second")
	all.checkPurging(o.t, "/second")
}

func TestFleetCrowdOfConditionalRequestsCostsTwoFetches(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		g := make(gate)
		p := newPair(t, f, func(c *call) {
			c.hold(g)
			if c.Header.Get("If-None-Match") != "" {
				c.head(304, fresh, `ETag: "a"`)
			} else {
				c.ok(fresh, `ETag: "a"`)
			}
		})
		answers := crowd(20, func(i int) *answer { return []*larder{p.a, p.b}[i%2].get("/", site, `If-None-Match: "a"`) })
		p.a.awaitWaiting(10)
		p.b.awaitWaiting(10)
		g.open()
		for _, a := range answers() {
			equal(t, "status", a.StatusCode, 304)
		}
		p.expectRequests(2)
	})
}

func TestFleetInvalidationKeepsTheMarkersOfOtherReplicas(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, func(c *call) { c.ok("Cache-Control: private") })
		p.b.get("/", site).was(200, "PASS")
		p.a.do("POST", "/", "", site).was(200, "PASS")
		p.a.purge("url=/other&wait=true") // it comes after the invalidation in the log
		equal(t, "markers", len(p.b.explain("/").Unstored), 1)
	})
}
