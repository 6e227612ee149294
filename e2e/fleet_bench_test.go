package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var fleetBench = flag.Bool("fleet-bench", false, "print what fleets of 1, 5 and 20 replicas ask of the upstream, of each other and of Redis")

// redisUsage is what a server has done or holds, by its own account.
type redisUsage struct {
	commands, calls, cpu float64 // calls include those inside scripts; cpu is in microseconds
	scripts              float64 // an idle replica runs one for each heartbeat
	connections, memory  float64
	at                   time.Time
}

func (r *redisServer) usage() redisUsage {
	info := r.do("INFO all")
	sum := func(names string) (total float64) {
		for _, match := range regexp.MustCompile(`(?m)^(?:`+names+`):(?:calls=)?([\d.]+)`).FindAllStringSubmatch(info, -1) {
			n, _ := strconv.ParseFloat(match[1], 64)
			total += n
		}
		return total
	}
	return redisUsage{
		commands: sum("cmdstat_(?:eval|evalsha|xread)"), calls: sum("total_commands_processed"), cpu: 1e6 * sum("used_cpu_sys|used_cpu_user"),
		scripts: sum("cmdstat_evalsha"), connections: sum("connected_clients") - 1, memory: sum("used_memory"), at: time.Now(),
	}
}

// beyond returns what has been used since before, less a rate per second.
func (u redisUsage) beyond(before, rate redisUsage) redisUsage {
	seconds := u.at.Sub(before.at).Seconds()
	u.commands -= before.commands + rate.commands*seconds
	u.scripts -= before.scripts + rate.scripts*seconds
	u.calls -= before.calls + rate.calls*seconds
	u.cpu -= before.cpu + rate.cpu*seconds
	return u
}

func (u redisUsage) per(n float64) redisUsage {
	return redisUsage{commands: u.commands / n, calls: u.calls / n, cpu: u.cpu / n, scripts: u.scripts / n}
}

func (u redisUsage) String() string {
	return fmt.Sprintf("%.1f (%.1f), %.0f µs", u.commands, u.calls, u.cpu)
}

// idleRate returns the usage per second while nothing is asked.
func (r *redisServer) idleRate(window time.Duration) redisUsage {
	before := r.usage()
	time.Sleep(window)
	after := r.usage()
	return after.beyond(before, redisUsage{}).per(after.at.Sub(before.at).Seconds())
}

// storedBytes is the memory that some keys take.
func (r *redisServer) storedBytes(pattern string) (total float64) {
	for _, key := range r.keys(pattern) {
		n, _ := strconv.ParseFloat(r.do("MEMORY USAGE "+key+" SAMPLES 0"), 64)
		total += n
	}
	return total
}

// purgeDelays returns, in order, the times from sending a purge until every
// replica has been seen not to serve the page.
func (all replicas) purgeDelays(rounds int) (delays []time.Duration) {
	for i := range rounds {
		for _, l := range all {
			l.get("/open/purged", site)
		}
		began := time.Now()
		all[i%len(all)].purge("url=/open/purged")
		for _, l := range all {
			for l.holds("/open/purged") {
				if time.Since(began) > patience {
					l.t.Fatal("the purge did not arrive")
				}
			}
		}
		delays = append(delays, time.Since(began))
	}
	slices.Sort(delays)
	return delays
}

func (all replicas) measureCollapsingAndPurging(o heldOrigin, report func(name, figure string)) {
	report("Upstream requests for 1,000 concurrent misses", fmt.Sprint(all.stampede(o, 1000, "/page", 200, "v1")))
	delays := all.purgeDelays(300)
	report("Purge delay, median", fmt.Sprintf("%.1f ms", delays[len(delays)/2].Seconds()*1000))
	report("Purge delay, p99", fmt.Sprintf("%.1f ms", delays[len(delays)*99/100].Seconds()*1000))
}

// cpu adds up the time that the replicas' threads have run for, where Linux tells.
func (all replicas) cpu() (total time.Duration) {
	for _, l := range all {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", l.cmd.Process.Pid))
		for _, thread := range threads {
			var ran time.Duration
			text, _ := os.ReadFile(thread)
			_, _ = fmt.Sscan(string(text), (*int64)(&ran))
			total += ran
		}
	}
	return total
}

// measurePeers reports each figure for n peers with the default timeouts. Costs are those of
// all replicas together, beyond what they use when idle.
func measurePeers(t *testing.T, n int, report func(name, figure string)) {
	const rounds = 1000
	o := newHeldOrigin(t)
	all := startMembers(o.origin, newPeerFleet(t, n), n, "PEER_TIMEOUT=500ms", "FLEET_LEASE=3s")
	for _, l := range all {
		l.purge("all=true&wait=true") // which opens every connection
	}
	time.Sleep(3 * time.Second) // for the gossip about the start
	before, began := all.cpu(), time.Now()
	time.Sleep(5 * time.Second)
	idle := float64(all.cpu()-before) / float64(time.Since(began))
	var memory int
	for _, l := range all {
		memory += l.peakMemory()
	}
	all.measureCollapsingAndPurging(o, report)
	report("CPU of an idle replica, each second", fmt.Sprintf("%.1f ms", 1000*idle/float64(n)))
	cost := func(name string, step func(i int, path string)) {
		before, began := all.cpu(), time.Now()
		for i := range rounds {
			step(i, fmt.Sprint("/open/cost/", i))
		}
		used := float64(all.cpu()-before) - idle*float64(time.Since(began))
		report(name, fmt.Sprintf("%.2f ms", used/rounds/float64(time.Millisecond)))
	}
	cost("CPU of a miss that is fetched and shared", func(i int, path string) { all[i%n].get(path, site).was(200, "MISS") })
	cost("CPU of a request for that at another replica", func(i int, path string) { all[(i+1)%n].get(path, site).was(200, "HIT") })
	cost("CPU of a purge", func(i int, path string) { all[i%n].purge("url=" + path) })
	report("Resident memory of an idle replica", fmt.Sprintf("%.1f MiB", float64(memory)/float64(n)/(1<<20)))
}

// measureRedis reports each figure for n replicas around a Redis.
func measureRedis(t *testing.T, n int, report func(name, figure string)) {
	const rounds = 1000
	r, o := startRedis(t), newHeldOrigin(t)
	empty, emptyRate := r.usage(), r.idleRate(2*time.Second)
	all := startReplicas(o.origin, "redis://"+r.addr, n)
	rate, idle := r.idleRate(4*time.Second), r.usage()
	all.measureCollapsingAndPurging(o, report)

	added := redisUsage{commands: rate.commands, calls: rate.calls - emptyRate.calls, cpu: rate.cpu - emptyRate.cpu}
	report("An idle replica's heartbeat, about one a second", added.per(rate.scripts).String())
	cost := func(name string, step func(l *larder, path string)) {
		before := r.usage()
		for i := range rounds {
			step(all[i%n], fmt.Sprint("/open/cost/", i))
		}
		r.awaitKeys(leaseKeys, 0)
		report(name, r.usage().beyond(before, rate).per(rounds).String())
	}
	stored := r.storedBytes("*}:[ev]*")
	cost("A miss that is fetched and shared", func(l *larder, path string) { l.get(path, site).was(200, "MISS") })
	stored = r.storedBytes("*}:[ev]*") - stored
	newcomer := startReplica(o.origin, "redis://"+r.addr).awaitConnected(true)
	cost("A shared hit", func(_ *larder, path string) { newcomer.get(path, site).was(200, "HIT") })
	newcomer.stop()
	logged := r.storedBytes(logKey)
	cost("A purge", func(l *larder, path string) { l.purge("url=" + path) })

	report("Connections per replica, idle", fmt.Sprintf("%.1f", idle.connections/float64(n)))
	report("Connections per replica, after the load", fmt.Sprintf("%.1f", r.usage().connections/float64(n)))
	report("Memory per idle replica", fmt.Sprintf("%.0f KiB", (idle.memory-empty.memory)/1024/float64(n)))
	report("Memory per response with a 2-byte body", fmt.Sprintf("%.0f B", stored/rounds))
	report("Memory per purge", fmt.Sprintf("%.0f B", (r.storedBytes(logKey)-logged)/rounds))
}

func TestFleetBenchmark(t *testing.T) {
	if !*fleetBench {
		t.Skip("run with -fleet-bench")
	}
	t.Run("peers", func(t *testing.T) { printFleetFigures(t, measurePeers) })
	t.Run("redis", func(t *testing.T) { printFleetFigures(t, measureRedis) })
}

func printFleetFigures(t *testing.T, measure func(t *testing.T, n int, report func(name, figure string))) {
	var names []string
	figures := map[string][]string{}
	for _, n := range []int{1, 5, 20} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			measure(t, n, func(name, figure string) {
				figures[name] = append(figures[name], figure)
				if len(figures[name]) == 1 {
					names = append(names, name)
				}
			})
		})
	}
	fmt.Println("| Replicas | 1 | 5 | 20 |\n|---|---|---|---|")
	for _, name := range names {
		fmt.Printf("| %s | %s |\n", name, strings.Join(figures[name], " | "))
	}
}
