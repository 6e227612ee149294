package e2e

import (
	"context"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/soak"
)

var (
	soakTime = flag.Duration("soak", 0, "how long TestSoak runs: a quarter each alone, with Redis, with peers, and with a disk and kills")
	soakSeed = flag.Uint64("soak-seed", 1, "the seed of TestSoak's requests and faults")
)

const soakClients = 16

// soakRun is mixed traffic and faults around one Larder, or a fleet.
type soakRun struct {
	*soak.Oracle
	t         *testing.T
	replicas  []*larder
	doors     []soakDoor
	fleet     provider // nil alone
	origin    *origin
	rulesFile string

	// These are for a replica with a disk, which is killed again and again.
	diskDir  string
	settings []string
	down     atomic.Bool
}

// soakDoor is one way in: a replica and a protocol.
type soakDoor struct {
	replica int
	url     string
	admin   string
	client  *http.Client
}

func TestSoak(t *testing.T) {
	if *soakTime == 0 {
		t.Skip("make soak runs this")
	}
	t.Run("alone", func(t *testing.T) { newSoakRun(t, nil, "").run() })
	for _, name := range slices.Sorted(maps.Keys(providers)) {
		t.Run(name, func(t *testing.T) { newSoakRun(t, providers[name](t), "").run() })
	}
	t.Run("disk", func(t *testing.T) { newSoakRun(t, nil, t.TempDir()).run() })
}

func newSoakRun(t *testing.T, fleet provider, diskDir string) *soakRun {
	s := &soakRun{
		t: t, fleet: fleet, diskDir: diskDir, rulesFile: tempFile(t, "rules.yaml", soak.Rules(1)),
		Oracle: &soak.Oracle{SlicedAbove: 384 << 10, Site: soak.NewSite(*soakSeed, 1), Report: func(violation string) { t.Error(violation) }},
	}
	s.origin = newOriginAt(t, "tcp", freeAddr(t), s.serve)
	cert := newCertificate(t)
	settings := slices.Concat(cert.settings(), soak.Settings(), []string{"RULES=" + s.rulesFile, "CACHE_SIZE=3MiB", "PPROF=true", "=GOMAXPROCS=2"})
	settings = append(settings, "HTTP3=true", "IDLE_TIMEOUT=5s") // quic-go's client leaves some connections open
	replicas := 1
	if fleet != nil {
		replicas = 3
	}
	if diskDir != "" {
		settings = append(settings, "DISK_DIR="+diskDir, "DISK_SIZE=24MiB", "LISTEN="+freeAddr(t), "TLS_LISTEN="+freeAddr(t), "ADMIN_LISTEN="+freeAddr(t))
	}
	s.settings = settings
	for i := range replicas {
		if fleet != nil {
			settings = slices.Concat(s.settings, fleet.next(false))
		}
		l := start(t, s.origin.URL, settings...)
		s.replicas = append(s.replicas, l)
		s.doors = append(s.doors,
			soakDoor{i, l.url, l.adminURL, newClient(&http.Transport{MaxIdleConnsPerHost: soakClients})},
			soakDoor{i, "https://" + l.secureAddr(), l.adminURL, newClient(&http.Transport{
				TLSClientConfig: cert.tlsConfig(), ForceAttemptHTTP2: true,
				HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}, // so that a slow reader is felt
			})})
		if diskDir == "" { // over UDP, a client would not hear of a kill
			s.doors = append(s.doors, soakDoor{i, "https://" + l.secureAddr(), l.adminURL, cert.quicClient(t)})
		}
	}
	for _, l := range s.replicas {
		eventually(t, "the whole fleet", func() bool { f := l.stats().Fleet; return f == nil || f.Connected && f.MemberCount == replicas })
	}
	for _, l := range s.replicas {
		l.purge("all=true&wait=true") // so that peers have made all their connections
	}
	return s
}

func (s *soakRun) run() {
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
	admins := slices.Clone(s.replicas) // a replica that is started again has the same ports
	for i := range soakClients {
		repeat(1+i, s.visit)
	}
	repeat(1+soakClients, func(random *rand.Rand) { s.edit(admins[random.IntN(len(admins))], random) })
	s.disturb(*soakTime / 4)
	stop()
	wg.Wait()

	var evictions uint64
	for _, l := range s.replicas {
		stats := l.stats()
		evictions += stats.Evictions + stats.Rejections
	}
	fmt.Printf("%s: %v, seed %d, %d origin requests, %d keys evicted or not admitted\n%s",
		s.t.Name(), *soakTime/4, *soakSeed, s.Requests(), evictions, s.Counts)
	s.expectRest(goroutines, descriptors)
}

// exercised reports whether enough has happened for a clean result to mean something.
func (s *soakRun) exercised() bool {
	return s.Counts.Get("bodies", "whole") >= 500 && s.Counts.Covers(map[string]string{
		"outcomes": "HIT MISS STALE PASS", "statuses": "200 206 304 500 502", "protocols": "HTTP/1.1 HTTP/2.0",
		"bodies": "whole partial compressed uploaded", "origin": "stalls resets errors truncations restarts", "purges": "url tag soft",
		"slices": "206",
	}) && (s.diskDir != "" || s.Counts.Get("protocols", "HTTP/3.0") > 0) && (s.diskDir == "" || s.Counts.Covers(map[string]string{"disk": "hits kills torn"}))
}

// disturb reloads the rules and restarts the origin until the time is up. A
// slow machine gets longer.
func (s *soakRun) disturb(duration time.Duration) {
	began, random := time.Now(), rand.New(rand.NewPCG(*soakSeed, 0))
	for round := 1; time.Since(began) < duration || !s.exercised(); round++ {
		if time.Since(began) > duration+2*patience {
			s.t.Errorf("the soak exercised too little:\n%s", s.Counts)
			return
		}
		s.passASecond(random)
		must(s.t, os.WriteFile(s.rulesFile+".new", []byte(soak.Rules(1+round/3%2)), 0o600))
		must(s.t, os.Rename(s.rulesFile+".new", s.rulesFile))
		s.replicas[round%len(s.replicas)].signal(syscall.SIGHUP)
		s.Counts.Add("rules", "reloads")
		if round%15 == 5 {
			s.origin.stop()
			time.Sleep(300 * time.Millisecond)
			s.origin = newOriginAt(s.t, "tcp", s.origin.Listener.Addr().String(), s.serve)
			s.Counts.Add("origin", "restarts")
		}
	}
}

// passASecond waits. A replica with a disk is killed twice meanwhile, and may lose or garble
// the end of what it was writing.
func (s *soakRun) passASecond(random *rand.Rand) {
	if s.diskDir == "" {
		time.Sleep(time.Second)
		return
	}
	first := time.Duration(random.Int64N(int64(time.Second)))
	for _, life := range []time.Duration{first, time.Second - first} {
		time.Sleep(life)
		if s.replicas[0].stats().Disk.Hits > 0 {
			s.Counts.Add("disk", "hits")
		}
		s.down.Store(true)
		s.replicas[0].kill()
		s.Counts.Add("disk", "kills")
		if segments, _ := filepath.Glob(filepath.Join(s.diskDir, "*.segment")); len(segments) > 0 {
			last := segments[len(segments)-1]
			data, err := os.ReadFile(last)
			must(s.t, err)
			data = data[:len(data)-random.IntN(min(len(data), 100_000)+1)]
			clear(data[len(data)-random.IntN(min(len(data), 4096)+1):])
			must(s.t, os.WriteFile(last, data, 0o600))
			s.Counts.Add("disk", "torn")
		}
		s.replicas[0] = start(s.t, s.origin.URL, s.settings...)
		s.down.Store(false)
	}
}

// serve acts out the site's replies.
func (s *soakRun) serve(c *call) {
	if c.Method == http.MethodPut {
		received := digest(c.Body)
		maps.Copy(c.w.Header(), s.Write(c.URL.Path))
		c.reply(http.StatusOK, received)
		return
	}
	reply := s.Reply(c.Context(), c.Method, c.URL.Path, c.Header)
	if reply.Hang {
		c.hold(nil)
	}
	if reply.Hang || reply.Reset {
		c.hangUp()
	}
	maps.Copy(c.w.Header(), reply.Header)
	c.head(reply.Status)
	if reply.Pause != nil {
		c.send(reply.First)
		reply.Pause()
	}
	if reply.Truncate {
		c.hangUp()
	}
	c.send(reply.Rest)
}

// edit changes pages at the origin and then purges them, as an application does.
func (s *soakRun) edit(l *larder, random *rand.Rand) {
	e := s.NextEdit(random)
	if e == nil {
		return
	}
	a := l.admin(http.MethodPost, fmt.Sprintf("/purge?wait=true&%s=%s&soft=%t", e.Kind, e.Value, e.Soft), "")
	if a.StatusCode != http.StatusOK { // it has promised nothing
		s.Counts.Add("purges", "unconfirmed")
		return
	}
	s.Purged(e)
}

// visit makes one request and has it judged.
func (s *soakRun) visit(random *rand.Rand) {
	if s.down.Load() {
		time.Sleep(time.Millisecond)
		return
	}
	door := s.doors[random.IntN(len(s.doors))]
	v := s.NewVisit(random, door.replica)
	if v.Method == http.MethodPut {
		s.upload(door, v, soak.Text()[:random.IntN(300<<10)])
		return
	}
	ctx, leave := context.WithCancel(s.t.Context())
	defer leave()
	if v.Leaves {
		defer time.AfterFunc(time.Duration(random.IntN(10_000))*time.Microsecond, leave).Stop()
	}
	a := s.send(ctx, door, v, nil)
	// A kill breaks a response off, and so does a torn record that the origin fails to replace.
	v.Leaves = v.Leaves || a.Err != nil && s.diskDir != ""
	s.Judge(v, a)
}

func (s *soakRun) send(ctx context.Context, door soakDoor, v *soak.Visit, body io.Reader) *soak.Answer {
	req, _ := http.NewRequestWithContext(ctx, v.Method, door.url+v.Page.Path, body)
	req.Host, req.Header = "soak.test", v.Header
	defer time.AfterFunc(patience, func() { s.logGoroutines(door, v) }).Stop()
	res, err := door.client.Do(req)
	if err != nil {
		return &soak.Answer{Err: err}
	}
	s.Counts.Add("protocols", res.Proto)
	if v.Dawdles {
		res.Body = dawdler{res.Body}
	}
	a := (&answer{Response: res}).finish()
	return &soak.Answer{Status: a.StatusCode, Header: a.Header, Body: a.body, Err: a.err}
}

// logGoroutines shows where a replica is stuck, before the client gives up on a visit.
func (s *soakRun) logGoroutines(door soakDoor, v *soak.Visit) {
	stacks := open(s.t, client, http.MethodGet, door.admin+"/debug/pprof/goroutine?debug=2", nil).finish()
	s.t.Logf("%s%s has taken %v; the goroutines of its replica:\n%s", door.url, v.Page.Path, patience, stacks.body)
}

// dawdler reads slowly.
type dawdler struct{ io.ReadCloser }

func (d dawdler) Read(p []byte) (int, error) {
	time.Sleep(3 * time.Millisecond)
	return d.ReadCloser.Read(p[:min(len(p), 16<<10)])
}

func (s *soakRun) upload(door soakDoor, v *soak.Visit, content string) {
	var body io.Reader = strings.NewReader(content)
	if len(content)%2 == 0 {
		body = io.MultiReader(body) // of unknown length
	}
	a := s.send(s.t.Context(), door, v, body)
	if a.Err != nil || a.Status != http.StatusOK {
		return
	}
	if a.Body != digest(strings.NewReader(content)) {
		s.Violation("corrupt", v, a, "the origin received another body")
	}
	s.Counts.Add("bodies", "uploaded")
	if s.fleet == nil { // it has purged its URL, but does not wait for the other replicas
		v.Wrote(a.Header)
	}
}

// held adds up the replicas' goroutines, and their descriptors other than the
// pooled connections to Redis. It counts descriptors only where there is /proc.
func (s *soakRun) held() (goroutines, descriptors int) {
	for _, l := range s.replicas {
		n, err := strconv.Atoi(l.samples()["go_goroutines"])
		must(s.t, err)
		files, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", l.cmd.Process.Pid))
		segments, _ := filepath.Glob(filepath.Join(s.diskDir, "*.segment")) // each of which is open
		goroutines, descriptors = goroutines+n, descriptors+len(files)-len(segments)
	}
	if redis, ok := s.fleet.(*redisFleet); ok && descriptors > 0 {
		list, err := redis.client.ClientList(s.t.Context()).Result()
		must(s.t, err)
		descriptors -= strings.Count(list, "\n") - 1
	}
	return goroutines, descriptors
}

// soakWorkers is room for the goroutines that libraries start on first use and keep.
const soakWorkers = 10

func (s *soakRun) expectRest(goroutines, descriptors int) {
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
			if stats.Disk != nil {
				stats.Bytes -= stats.Disk.IndexBytes
			}
			bytes, busy = bytes+max(stats.Bytes, -stats.Bytes)+max(stats.InFlightBytes, -stats.InFlightBytes), busy+stats.Connections+stats.Waiting
		}
		g, d := s.held()
		state = fmt.Sprintf("goroutines=%d (from %d) descriptors=%d (from %d) bytes=%d connections=%d", g, goroutines, d, descriptors, bytes, busy)
		return bytes == 0 && busy == 0 && g <= goroutines+soakWorkers*len(s.replicas) && d <= descriptors
	})
}
