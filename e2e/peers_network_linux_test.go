package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const editedPages = 40

// pods is a fleet as on Kubernetes: each replica has an address of its own, and one name
// stands for them all.
type pods struct {
	*testNetwork
	origin            *origin
	socket, hostsFile string
	hosts             [4]testHost

	turns    [4]sync.RWMutex // held for reading by whoever uses a replica
	replicas [4]*larder

	// A page's body is its version. acknowledged is the last whose purge has answered 200.
	versions, acknowledged [editedPages]atomic.Int64
	requests, purges       atomic.Int64
}

func TestPeersSurviveTheirNetwork(t *testing.T) {
	t.Parallel()
	p := &pods{testNetwork: newTestNetwork(t), socket: filepath.Join(t.TempDir(), "app"), hostsFile: tempFile(t, "hosts", "")}
	p.origin = newOriginAt(t, "unix", p.socket, func(c *call) {
		var version int64
		if page, err := strconv.Atoi(c.URL.Path[1:]); err == nil {
			version = p.versions[page].Load()
		}
		c.reply(200, fmt.Sprint(version), "Cache-Control: max-age=3600")
	})
	for i := range p.hosts {
		p.replace(i)
	}
	p.awaitWhole()
	p.replicas[0].get("/never-purged", site).was(200, "MISS")
	defer p.load()()
	a, b, c, d := p.hosts[0], p.hosts[1], p.hosts[2], p.hosts[3]

	t.Log("a partition, until each side has given the other up")
	mends := []func(){p.drop(a, c), p.drop(a, d), p.drop(b, c), p.drop(b, d), p.drop(c, a), p.drop(c, b), p.drop(d, a), p.drop(d, b)}
	p.awaitEach(func(i int) bool { f := p.replicas[i].stats().Fleet; return f.MemberCount == 2 && f.Missing == 2 })
	p.awaitLoad()
	for _, mend := range mends {
		mend()
	}
	p.expectHealed()

	t.Log("a one-way link, which purges go round")
	mend := p.drop(a, b)
	p.awaitEach(func(i int) bool { return i > 1 || p.replicas[i].stats().Fleet.Missing == 1 })
	p.awaitLoad()
	floors := p.floors()
	eventually(t, "the purges to arrive", func() bool { return p.outdated(floors) == "" })
	mend()
	p.expectHealed()

	t.Log("a rolling restart at new addresses")
	for i := range p.hosts {
		p.replace(i)
		p.awaitLoad()
	}
	p.expectHealed()
	for _, l := range p.replicas {
		l.get("/never-purged", site).was(200, "HIT")
	}
	t.Logf("%d requests and %d purges", p.requests.Load(), p.purges.Load())
}

// replace starts a replica on a new host, and then stops the one that it replaces.
func (p *pods) replace(i int) {
	h := p.addHost()
	list := func(hosts ...testHost) {
		var lines string
		for _, h := range hosts {
			if h.address != "" {
				lines += h.address + " shop-peers\n"
			}
		}
		file, err := os.OpenFile(p.hostsFile, os.O_WRONLY, 0) // in place, since it is mounted
		must(p.t, err)
		defer file.Close()
		_, err = fmt.Fprintf(file, "%-500s\n", lines)
		must(p.t, err)
	}
	list(append(p.hosts[:], h)...)
	l := p.start(h, p.hostsFile, "UPSTREAM=unix:"+p.socket, "PEERS=shop-peers", "PEER_SECRET="+peerSecret, "NAMESPACE=shop", "PEER_TIMEOUT=1s").awaitConnected(true)
	p.turns[i].Lock()
	old := p.replicas[i]
	p.replicas[i], p.hosts[i] = l, h
	p.turns[i].Unlock()
	if old != nil {
		l.awaitOutput("warmed from the peers")
		old.stop()
	}
	list(p.hosts[:]...)
}

// load runs visitors, who must all get an answer, and an editor.
func (p *pods) load() (stop func()) {
	ctx, cancel := context.WithCancel(p.t.Context())
	var wg sync.WaitGroup
	for actor := range uint64(5) {
		wg.Go(func() {
			for random := rand.New(rand.NewPCG(1, actor)); ctx.Err() == nil && !p.t.Failed(); time.Sleep(5 * time.Millisecond) {
				i, page := random.IntN(len(p.replicas)), random.IntN(editedPages)
				p.turns[i].RLock()
				if actor == 0 {
					p.edit(p.replicas[i], page)
				} else if a := p.replicas[i].get(fmt.Sprint("/", page), site); a.err != nil || a.StatusCode != http.StatusOK {
					p.t.Errorf("a visitor got %d, %v", a.StatusCode, a.err)
				}
				p.requests.Add(1)
				p.turns[i].RUnlock()
			}
		})
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// edit leaves most pages alone for long enough that a lost purge would show.
func (p *pods) edit(l *larder, page int) {
	time.Sleep(100 * time.Millisecond)
	version := p.versions[page].Add(1)
	if l.admin(http.MethodPost, fmt.Sprint("/purge?url=/", page), "").StatusCode == http.StatusOK {
		p.acknowledged[page].Store(version)
		p.purges.Add(1)
	}
}

func (p *pods) awaitLoad() {
	before := p.purges.Load()
	eventually(p.t, "more purges", func() bool { return p.purges.Load() > before+8 })
}

func (p *pods) awaitEach(reached func(i int) bool) {
	p.t.Helper()
	for i := range p.replicas {
		eventually(p.t, fmt.Sprint("the state of replica ", i), func() bool { return reached(i) })
	}
}

func (p *pods) awaitWhole() {
	p.t.Helper()
	p.awaitEach(func(i int) bool {
		f := p.replicas[i].stats().Fleet
		return f.Connected && f.MemberCount == len(p.replicas) && f.Missing == 0
	})
}

func (p *pods) floors() (floors [editedPages]int64) {
	for page := range floors {
		floors[page] = p.acknowledged[page].Load()
	}
	return floors
}

// outdated describes the first page that some replica serves in a version below its floor.
func (p *pods) outdated(floors [editedPages]int64) string {
	for i, l := range p.replicas {
		for page, floor := range floors {
			if version, _ := strconv.ParseInt(l.get(fmt.Sprint("/", page), site).body, 10, 64); version < floor {
				return fmt.Sprintf("replica %d serves page %d in version %d, and %d was purged", i, page, version, floor-1)
			}
		}
	}
	return ""
}

// expectHealed checks the purges so far as soon as the replicas say that they are together.
func (p *pods) expectHealed() {
	p.t.Helper()
	floors := p.floors()
	p.awaitWhole()
	equal(p.t, "after healing", p.outdated(floors), "")
	for _, l := range p.replicas {
		equal(p.t, "flushes", l.stats().Fleet.Flushes, 0)
	}
}
