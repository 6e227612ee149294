package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// checkAlone has a replica serve misses and hits without the others.
func (l *larder) checkAlone() {
	l.t.Helper()
	for i := range 20 {
		l.get(fmt.Sprint("/alone", i), site).is(200, "MISS", "v1")
		l.get(fmt.Sprint("/alone", i), site).is(200, "HIT", "v1")
	}
}

func TestFleetOutageFailsNoRequest(t *testing.T) {
	for name, begin := range map[string]func(*tcpRelay){"down": (*tcpRelay).cut, "hung": (*tcpRelay).stall} {
		t.Run(name, func(t *testing.T) {
			p := setupPair(t, cacheable)
			p.b.stop()
			p.b = startReplica(p.origin, "redis://"+p.relay.addr, "REDIS_TIMEOUT=1s").awaitConnected(true)
			begin(p.relay)
			p.b.get("/first", site).is(200, "MISS", "v1")
			asked := p.relay.count(claimsSent)
			p.b.checkAlone()
			p.b.do("POST", "/first", "", site).was(200, "PASS")
			equal(t, "commands that requests waited for", p.relay.count(claimsSent), asked)
			contains(t, "/metrics", p.b.admin("GET", "/metrics", "").body, "larder_fleet_connected 0\n")
			p.b.admin("GET", "/readyz", "").was(200, "")
			p.b.purgeAnswer("url=/other", 503)
			p.reconnect()
			p.warm("/after")
		})
	}
}

func TestFleetWaiterFetchesWhenRedisGoes(t *testing.T) {
	p := setupPair(t, firstHeld(make(gate)))
	later(func() *answer { return p.a.get("/", site) })
	p.awaitRequests(1)
	waiter := later(func() *answer { return p.b.get("/", site) })
	eventually(t, "a claim", func() bool { return p.relay.count(claimsSent) > 0 })
	p.redis.kill()
	receive(t, waiter).is(200, "MISS", "v2")
}

func TestFleetStartsWithoutRedis(t *testing.T) {
	t.Parallel()
	p := &pair{origin: newOrigin(t, cacheable), redis: startRedis(t)}
	p.fleet = &redisFleet{redisServer: p.redis}
	p.redis.kill()
	p.b = startReplica(p.origin, "redis://"+p.redis.addr)
	p.b.checkAlone()
	p.redis.run(t)
	p.b.awaitFlush() // it cannot know what was purged meanwhile
	p.a = p.join()
	p.warm("/after")
}

func TestFleetPurgesThroughAFullServer(t *testing.T) {
	p := setupPair(t, cacheable)
	p.warm("/")
	p.redis.do("CONFIG SET maxmemory-policy noeviction maxmemory 1")
	p.b.checkAlone()
	p.b.awaitOutput("OOM")
	equal(t, "confirmed", fmt.Sprint(p.b.purgeAnswer("url=/&wait=true", 200).Fleet.Confirmed), "[a b]")
	equal(t, "held", p.a.holds("/"), false)
	p.redis.do("CONFIG SET maxmemory 0")
	p.b.awaitConnected(true)
	p.warm("/after")
}

func (p *pair) checkMaxDisconnect(disconnect func()) {
	p.t.Helper()
	p.warm("/")
	disconnect()
	for _, body := range []string{"v2", "v3"} {
		eventually(p.t, "the cache to be emptied", func() bool { return !p.b.holds("/") })
		p.b.get("/", site).is(200, "MISS", body)
	}
	p.b.awaitOutput("for 1s, the maximum disconnection")
}

func TestFleetMaxDisconnect(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, cacheable, "FLEET_MAX_DISCONNECT=1s")
		p.checkMaxDisconnect(p.cutOff)
	})
}

func TestFleetMaxDisconnectAtAServerThatTakesNoWrites(t *testing.T) {
	p := setupPair(t, cacheable, "FLEET_MAX_DISCONNECT=1s")
	p.checkMaxDisconnect(func() { p.redis.do("CONFIG SET min-replicas-to-write 1") })
}

func TestFleetServesAloneWhileCutOff(t *testing.T) {
	forProviders(t, func(t *testing.T, f provider) {
		p := newPair(t, f, cacheable)
		f.cut()
		p.b.checkAlone()
		p.b.awaitConnected(false).admin("GET", "/readyz", "").was(200, "")
		p.reconnect()
		p.warm("/after")
	})
}

const redisPassword = "hunter2-of-redis"

// documentedUser returns the arguments that give a server the ACL user in
// docs/redis.md, and some more rules.
func documentedUser(t *testing.T, more ...string) []string {
	t.Helper()
	page, err := os.ReadFile("../docs/redis.md")
	must(t, err)
	rules := regexp.MustCompile(`(?m)^user (larder .*)`).FindSubmatch(page)
	if rules == nil {
		t.Fatal("the page has no ACL line")
	}
	return slices.Concat([]string{"--user"}, strings.Fields(strings.Replace(string(rules[1]), "PASSWORD", redisPassword, 1)), more)
}

func TestFleetWithTLSAndTheDocumentedUser(t *testing.T) {
	t.Parallel()
	cert, addr := newCertificate(t), freeAddr(t)
	r := startRedis(t, append(documentedUser(t), "--tls-port", portOf(addr), "--tls-auth-clients", "no",
		"--tls-cert-file", cert.certFile, "--tls-key-file", cert.keyFile)...)
	o, trust := newHeldOrigin(t), "REDIS_CA_FILE="+cert.certFile
	url := "rediss://larder:" + redisPassword + "@" + addr + "/1"
	all := startReplicas(o.origin, url, 2, trust, "LOG_LEVEL=debug")
	all.checkPurging(t, "/page")
	equal(t, "refused commands", r.do("ACL LOG"), "[]")

	for cause, l := range map[string]*larder{
		"certificate": startReplica(o.origin, url, "LOG_LEVEL=debug"),
		"WRONGPASS":   startReplica(o.origin, strings.Replace(url, "@", "x@", 1), trust, "LOG_LEVEL=debug"),
		"sentinel": startReplica(o.origin, "redis+sentinel://:"+redisPassword+"@"+freeAddr(t)+"?master_name=m&sentinel_password="+redisPassword,
			"LOG_LEVEL=debug"),
	} {
		contains(t, "log", l.awaitOutput("cannot reach the fleet"), cause)
		l.get("/open/"+cause, site).is(200, "MISS", "v1")
		all = append(all, l)
	}
	for _, l := range all {
		for _, path := range []string{"/config", "/stats", "/metrics"} {
			lacks(t, path, l.admin("GET", path, "").was(200, "").body, redisPassword)
		}
		l.stop()
		lacks(t, "log", l.output.String(), redisPassword)
	}
	equal(t, "refused commands on leaving", strings.Contains(r.do("ACL LOG"), "reason command"), false)
}

// Without INFO it takes a replica that heard a purge to notice its loss.
func TestFleetWithoutINFO(t *testing.T) {
	t.Parallel()
	r, o := startRedis(t, documentedUser(t, "-info")...), newHeldOrigin(t)
	all := startReplicas(o.origin, "redis://larder:"+redisPassword+"@"+r.addr, 2)
	all[0].awaitOutput("Redis refuses INFO")
	all.checkPurging(t, "/page")
	all[0].get("/open/kept", site)
	all[1].get("/open/kept", site)
	r.do("SAVE")
	all[0].purgeAnswer("url=/open/page&wait=true", 200)
	r.restart()
	for _, l := range all {
		l.awaitFlush()
	}
	for _, l := range all {
		equal(t, "body", l.get("/open/page", site).body, "v11")
	}
}
