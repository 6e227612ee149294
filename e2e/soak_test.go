package e2e

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

var (
	soakTime = flag.Duration("soak", 20*time.Second, "how long TestSoak runs: half alone, half as a fleet")
	soakSeed = flag.Uint64("soak-seed", 1, "the seed of TestSoak's requests and faults")
)

const soakClients = 16

// soak is mixed traffic and faults around one Larder, or a fleet.
type soak struct {
	*oracle
	replicas  []*larder
	doors     []soakDoor
	redis     *redisServer // nil alone
	origin    *origin
	rulesFile string
}

// soakDoor is one way in: a replica and a protocol.
type soakDoor struct {
	replica int
	url     string
	client  *http.Client
}

func TestSoak(t *testing.T) {
	t.Run("alone", func(t *testing.T) { newSoak(t, 1).run() })
	t.Run("fleet", func(t *testing.T) { newSoak(t, 3).run() })
}

func soakRules(seconds int) string {
	return fmt.Sprintf("rules:\n- match: {path: /ruled/*}\n  ttl: %ds\n", seconds)
}

func newSoak(t *testing.T, replicas int) *soak {
	counts := &soakCounts{groups: map[string]map[string]int{"violations": {}}}
	for _, kind := range soakViolations {
		counts.groups["violations"][kind] = 0
	}
	s := &soak{oracle: &oracle{t: t, site: newSoakSite(*soakSeed, counts), counts: counts}, rulesFile: tempFile(t, "rules.yaml", soakRules(1))}
	s.origin = newOriginAt(t, "tcp", freeAddr(t), s.site.serve)
	cert := newCertificate(t)
	settings := append(cert.settings(), compressAll, "RULES="+s.rulesFile, "CACHE_SIZE=3MiB", "MAX_OBJECT_SIZE=512KiB", "DEFAULT_TTL=1s",
		fmt.Sprint("NEGATIVE_TTL=", soakNegativeTTL), fmt.Sprint("STALE_IF_ERROR=", soakStaleWindow), "UPSTREAM_TIMEOUT=2s", "=GOMAXPROCS=2")
	if replicas > 1 {
		s.redis = startRedis(t)
		settings = append(settings, "REDIS_URL=redis://"+s.redis.addr, "NAMESPACE=soak")
	}
	for i := range replicas {
		l := start(t, s.origin.URL, settings...)
		s.replicas = append(s.replicas, l)
		s.doors = append(s.doors,
			soakDoor{i, l.url, newClient(&http.Transport{MaxIdleConnsPerHost: soakClients})},
			soakDoor{i, "https://" + l.secureAddr(), newClient(&http.Transport{
				TLSClientConfig: cert.tlsConfig(), ForceAttemptHTTP2: true,
				HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}, // so that a slow reader is felt
			})})
	}
	for _, l := range s.replicas {
		eventually(t, "the whole fleet", func() bool { f := l.stats().Fleet; return f == nil || f.Connected && f.MemberCount == replicas })
	}
	return s
}

func (s *soak) run() {
	goroutines, descriptors := s.held()
	ctx, stop := context.WithCancel(s.t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	repeat := func(stream int, step func(*rand.Rand)) {
		wg.Go(func() {
			for random := rand.New(rand.NewPCG(*soakSeed, uint64(stream)<<32)); ctx.Err() == nil; {
				step(random)
			}
		})
	}
	for i := range soakClients {
		repeat(1+i, s.visit)
	}
	repeat(1+soakClients, s.edit)
	s.disturb(*soakTime / 2)
	stop()
	wg.Wait()

	var evictions uint64
	for _, l := range s.replicas {
		stats := l.stats()
		evictions += stats.Evictions + stats.Rejections
	}
	fmt.Printf("%s: %v, seed %d, %d origin requests, %d keys evicted or not admitted\n%s",
		s.t.Name(), *soakTime/2, *soakSeed, s.site.requests.Load(), evictions, s.counts)
	s.expectRest(goroutines, descriptors)
}

// exercised reports whether enough has happened for a clean result to mean something.
func (s *soak) exercised() bool {
	for group, names := range map[string]string{
		"outcomes": "HIT MISS STALE PASS", "statuses": "200 206 304 500 502", "protocols": "HTTP/1.1 HTTP/2.0",
		"bodies": "whole partial compressed uploaded", "origin": "stalls resets errors truncations restarts", "purges": "url tag soft",
	} {
		for name := range strings.FieldsSeq(names) {
			if s.counts.get(group, name) == 0 {
				return false
			}
		}
	}
	return s.counts.get("bodies", "whole") >= 500
}

// disturb reloads the rules and restarts the origin until the time is up. A
// slow machine gets longer.
func (s *soak) disturb(duration time.Duration) {
	began := time.Now()
	for round := 1; time.Since(began) < duration || !s.exercised(); round++ {
		if time.Since(began) > duration+2*patience {
			s.t.Errorf("the soak exercised too little:\n%s", s.counts)
			return
		}
		time.Sleep(time.Second)
		must(s.t, os.WriteFile(s.rulesFile+".new", []byte(soakRules(1+round/3%2)), 0o600))
		must(s.t, os.Rename(s.rulesFile+".new", s.rulesFile))
		s.replicas[round%len(s.replicas)].signal(syscall.SIGHUP)
		s.counts.add("rules", "reloads")
		if round%15 == 5 {
			s.origin.stop()
			time.Sleep(300 * time.Millisecond)
			s.origin = newOriginAt(s.t, "tcp", s.origin.Listener.Addr().String(), s.site.serve)
			s.counts.add("origin", "restarts")
		}
	}
}

// edit changes pages at the origin and then purges them, as an application does.
func (s *soak) edit(random *rand.Rand) {
	time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
	if s.site.now()%(6*time.Second) > 3*time.Second { // a lull, in which pages grow old and the cache fills
		return
	}
	chosen := s.site.pick(random)
	if random.IntN(4) > 0 { // mostly aim at a fetch in flight
		select {
		case chosen = <-s.site.stalling:
		case <-time.After(50 * time.Millisecond):
		}
	}
	kind, value, covers := "url", chosen.path, func(p *soakPage) bool { return p == chosen }
	switch n := random.IntN(200); {
	case n == 0:
		kind, value, covers = "all", "true", func(*soakPage) bool { return true }
	case n < 10:
		kind, value, covers = "prefix", "/"+chosen.name+"/", func(p *soakPage) bool { return p.name == chosen.name }
	case n < 40:
		kind, value, covers = "tag", chosen.tag, func(p *soakPage) bool { return p.tag == chosen.tag }
	}
	versions := map[*soakPage]int64{}
	for _, p := range s.site.pages {
		if covers(p) {
			versions[p] = p.version.Add(1)
		}
	}
	soft := random.IntN(5) == 0
	a := s.replicas[random.IntN(len(s.replicas))].admin(http.MethodPost, fmt.Sprintf("/purge?wait=true&%s=%s&soft=%t", kind, value, soft), "")
	if a.StatusCode != http.StatusOK { // it has promised nothing
		s.counts.add("purges", "unconfirmed")
		return
	}
	for p, version := range versions {
		if soft {
			kind = "soft"
			p.softPurged.raise(version)
		} else {
			p.purged.raise(version)
		}
	}
	s.counts.add("purges", kind)
}

// visit makes one request and has it judged.
func (s *soak) visit(random *rand.Rand) {
	oneOf := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	door, p := s.doors[random.IntN(len(s.doors))], s.site.pick(random)
	r := &soakRequest{page: p, replica: door.replica, method: http.MethodGet, language: oneOf("en", "de", "fr"), user: oneOf("nobody", "nobody", "a", "b", "c")}
	fields := []string{"Host: soak.test", "Accept-Language: " + r.language, "Accept-Encoding: " + oneOf("identity", "identity", "identity", "gzip", "br", "zstd")}
	if r.user == "c" {
		fields = append(fields, "Authorization: Bearer c")
	} else if r.user != "nobody" {
		fields = append(fields, "Cookie: user="+r.user)
	}
	switch n := random.IntN(200); {
	case n == 0:
		s.upload(door, r, soakText()[:random.IntN(300<<10)], fields)
		return
	case n < 10:
		r.method = http.MethodHead
	case n < 35:
		r.first = random.IntN(2) * random.IntN(20) // within every body
		r.last = r.first + 1 + random.IntN(p.largest)
		fields = append(fields, fmt.Sprintf("Range: bytes=%d-%d", r.first, r.last))
	case n < 60:
		r.validator = p.edition(r.language, r.user, p.version.Load()-random.Int64N(2)).etag()
		fields = append(fields, "If-None-Match: "+r.validator)
	}

	ctx, leave := context.WithCancel(s.t.Context())
	defer leave()
	manner := random.IntN(100)
	if r.left = manner < 3; r.left { // at any point, before the head too
		defer time.AfterFunc(time.Duration(random.IntN(10_000))*time.Microsecond, leave).Stop()
		s.counts.add("requests", "disconnecting")
	}
	req, _ := http.NewRequestWithContext(ctx, r.method, door.url+p.path, nil)
	addFields(req.Header, fields)
	req.Host = req.Header.Get("Host")
	r.began, r.purged, r.softPurged = s.site.now(), p.purged.Load(), p.softPurged.Load()
	res, err := door.client.Do(req)
	if err != nil {
		s.judge(r, &answer{Response: &http.Response{}, err: err})
		return
	}
	if manner >= 96 {
		res.Body = dawdler{res.Body}
		s.counts.add("requests", "slow")
	}
	s.judge(r, (&answer{Response: res}).finish())
}

// dawdler reads slowly.
type dawdler struct{ io.ReadCloser }

func (d dawdler) Read(p []byte) (int, error) {
	time.Sleep(3 * time.Millisecond)
	return d.ReadCloser.Read(p[:min(len(p), 16<<10)])
}

func (s *soak) upload(door soakDoor, r *soakRequest, content string, fields []string) {
	r.method = http.MethodPut
	var body io.Reader = strings.NewReader(content)
	if len(content)%2 == 0 {
		body = io.MultiReader(body) // of unknown length
	}
	a := open(s.t, door.client, r.method, door.url+r.page.path, body, fields...).finish()
	if a.err != nil || a.StatusCode != http.StatusOK {
		return
	}
	if a.body != digest(strings.NewReader(content)) {
		s.violation("corrupt", r, a, "the origin received another body")
	}
	s.counts.add("bodies", "uploaded")
	// It has purged its URL, but does not wait for the other replicas.
	if version, err := strconv.ParseInt(a.Header.Get("X-Version"), 10, 64); err == nil && s.redis == nil {
		r.page.purged.raise(version)
	}
}

// held adds up the replicas' goroutines, and their descriptors other than the
// pooled connections to Redis. It counts descriptors only where there is /proc.
func (s *soak) held() (goroutines, descriptors int) {
	for _, l := range s.replicas {
		n, err := strconv.Atoi(l.samples()["go_goroutines"])
		must(s.t, err)
		files, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", l.cmd.Process.Pid))
		goroutines, descriptors = goroutines+n, descriptors+len(files)
	}
	if s.redis != nil && descriptors > 0 {
		list, err := s.redis.client.ClientList(s.t.Context()).Result()
		must(s.t, err)
		descriptors -= strings.Count(list, "\n") - 1
	}
	return goroutines, descriptors
}

// soakWorkers is room for the goroutines that libraries start on first use and keep.
const soakWorkers = 10

func (s *soak) expectRest(goroutines, descriptors int) {
	s.origin.stop()
	var state string
	defer func() { fmt.Printf("  at rest    %s\n", state) }()
	eventually(s.t, "rest", func() bool {
		for _, door := range s.doors {
			door.client.CloseIdleConnections()
		}
		var bytes, busy int64
		for _, l := range s.replicas {
			l.admin(http.MethodPost, "/purge?all=true", "")
			stats := l.stats()
			bytes, busy = bytes+max(stats.Bytes, -stats.Bytes)+max(stats.InFlightBytes, -stats.InFlightBytes), busy+stats.Connections+stats.Waiting
		}
		g, d := s.held()
		state = fmt.Sprintf("goroutines=%d (from %d) descriptors=%d (from %d) bytes=%d connections=%d", g, goroutines, d, descriptors, bytes, busy)
		return bytes == 0 && busy == 0 && g <= goroutines+soakWorkers*len(s.replicas) && d <= descriptors
	})
}
