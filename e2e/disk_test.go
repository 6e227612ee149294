package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

// onDisk is a Larder with a disk, and so little memory that most responses are only there.
type onDisk struct {
	*larder
	*origin
	t        *testing.T
	dir      string
	settings []string
}

func setupDisk(t *testing.T, script func(*call), settings ...string) *onDisk {
	t.Parallel()
	d := &onDisk{t: t, origin: newOrigin(t, script), dir: filepath.Join(t.TempDir(), "cache")}
	d.settings = append([]string{"DISK_DIR=" + d.dir, "DISK_SIZE=64MiB", "CACHE_SIZE=2MiB"}, settings...)
	d.start()
	return d
}

func (d *onDisk) start() {
	d.larder = start(d.t, d.URL, d.settings...)
	d.awaitState("ready")
}

func (d *onDisk) awaitState(state string) {
	d.t.Helper()
	eventually(d.t, "a disk that is "+state, func() bool { return d.stats().Disk.State == state })
}

// crash kills the process once it has written what it has taken, and starts the next.
func (d *onDisk) crash() {
	eventually(d.t, "the writer", func() bool { return d.stats().Disk.QueuedBytes == 0 })
	d.kill()
	d.start()
}

func (d *onDisk) entries(query string) (all []proxy.Entry) {
	for cursor := ""; ; {
		page := decode[proxy.EntryPage](d.admin("GET", "/entries?limit=7&cursor="+cursor+query, ""))
		all, cursor = append(all, page.Entries...), page.Next
		if cursor == "" {
			equal(d.t, "total", page.Total, len(all))
			return all
		}
	}
}

func (d *onDisk) page(path string, fields ...string) *answer {
	return d.get(path, append(fields, shop)...)
}

const shop = "Host: shop.test"

// bulk makes a page too large for many to be in memory.
var bulk = noise(150 << 10)

func versioned(c *call) {
	c.reply(200, fmt.Sprint("v", c.n, bulk), fresh, "Surrogate-Key: all t"+c.URL.Path, "Content-Type: text/html", fmt.Sprintf(`ETag: "%d"`, c.n))
}

func (d *onDisk) fill(pages int) (bodies []string) {
	for i := range pages {
		bodies = append(bodies, d.page(fmt.Sprint("/", i)).was(200, "MISS").body)
	}
	return bodies
}

func (d *onDisk) files() (paths []string, bytes int64) {
	entries, err := os.ReadDir(d.dir)
	must(d.t, err)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			paths, bytes = append(paths, filepath.Join(d.dir, entry.Name())), bytes+info.Size()
			equal(d.t, "mode of "+entry.Name(), info.Mode(), fs.FileMode(0o600))
		}
	}
	return paths, bytes
}

func TestDiskServesWhatMemoryCannotHoldAndSurvivesAKill(t *testing.T) {
	d := setupDisk(t, versioned)
	bodies := d.fill(60)
	for range 2 {
		for i, body := range bodies {
			equal(t, "the body is the same", d.page(fmt.Sprint("/", i)).was(200, "HIT").body == body, true)
		}
		d.page("/30", "Range: bytes=100000-100009").is(206, "HIT", bodies[30][100_000:100_010])
		d.page("/31", `If-None-Match: "1"`).is(304, "HIT", "")
		if s := d.stats(); s.Entries > 14 || s.Disk.Entries != 60 || s.Disk.Hits < 40 || s.Bytes > s.BudgetBytes || len(d.entries("")) != 60 {
			t.Errorf("%d entries in memory, and %+v", s.Entries, s.Disk)
		}
		d.crash()
	}
	d.expectRequests(60)
	e := decode[proxy.Explanation](d.admin("GET", "/explain?url=/7", ""))
	if !e.Cached || !e.Variants[0].DiskOnly || e.Variants[0].BodyBytes != len(bodies[7]) || e.Variants[0].Tags[0] != "all" {
		t.Errorf("%+v", e)
	}
	equal(t, "entries with a tag", len(d.entries("&tag=t/7")), 1)
}

func TestHotResponseMovesUpToMemory(t *testing.T) {
	d := setupDisk(t, versioned)
	d.fill(60)
	before := d.stats().Disk.Hits
	for range 20 {
		d.page("/30").was(200, "HIT")
	}
	if reads := d.stats().Disk.Hits - before; reads > 3 {
		t.Errorf("it was read from the disk %d times", reads)
	}
}

func TestNoPurgeReplacementOrInvalidationIsUndoneByAKill(t *testing.T) {
	d := setupDisk(t, versioned, "PURGE_ALLOW=127.0.0.1", "CLIENT_REFRESH=true")
	d.fill(40)
	d.crash()
	for query, want := range map[string]int{"url=/1": 1, "path=/2": 1, "prefix=/3": 11, "tag=t/4": 1, "url=/5&soft=true": 1, "host=other.test": 0} {
		equal(t, query, d.purge(query), want)
	}
	d.do("POST", "/6", "", shop).was(200, "PASS")
	newer := d.page("/7", "Cache-Control: no-cache").was(200, "MISS").body
	d.kill()
	d.start()
	for _, path := range []string{"/1", "/2", "/3", "/33", "/4", "/5", "/6"} {
		d.page(path).was(200, "MISS")
	}
	if a := d.page("/7"); a.body != newer && a.Header.Get("X-Cache") != "MISS" {
		t.Errorf("got the version %.3s after %.3s", a.body, newer)
	}
	d.page("/8").was(200, "HIT")
	d.purge("all=true")
	d.kill()
	d.start()
	equal(t, "entries", d.stats().Disk.Entries, 0)
}

func TestVariantsAndStalenessOnDisk(t *testing.T) {
	d := setupDisk(t, func(c *call) {
		switch {
		case c.URL.Path == "/failing" && c.Header.Get("If-None-Match") != "":
			c.reply(500, "")
		case c.Header.Get("If-None-Match") != "":
			c.head(304, fresh)
		default:
			c.reply(200, c.Header.Get("X-Theme"), fresh, "Vary: X-Theme", `ETag: "a"`)
		}
	})
	for _, theme := range []string{"dark", "light"} {
		d.page("/", "X-Theme: "+theme).is(200, "MISS", theme)
	}
	d.page("/failing", "X-Theme: dark")
	d.crash()
	d.page("/", "X-Theme: light").is(200, "HIT", "light")
	contains(t, "Cache-Status", d.page("/", "X-Theme: blue").is(200, "MISS", "blue").Header.Get("Cache-Status"), "vary-miss")
	d.page("/", "X-Theme: dark", "Authorization: Bearer a").was(200, "PASS")
	d.crash()
	d.advance(2 * time.Minute)
	contains(t, "Cache-Status", d.page("/", "X-Theme: dark").is(200, "MISS", "dark").Header.Get("Cache-Status"), "fwd-status=304")
	d.page("/failing", "X-Theme: dark").is(200, "STALE", "dark")
}

func TestDamageOnDiskIsFetchedAgainUnnoticed(t *testing.T) {
	body := noise(200 << 10)
	d := setupDisk(t, func(c *call) { c.reply(200, body, fresh, `ETag: "a"`) })
	d.fill(60)
	d.crash()
	paths, _ := d.files()
	for _, path := range paths {
		if data, _ := os.ReadFile(path); strings.HasSuffix(path, ".segment") {
			for at := 90_000; at < len(data)-10_000; at += 170_000 {
				data[at]++
			}
			must(t, os.WriteFile(path, data, 0o600))
		}
	}
	for i := range 60 {
		a := d.page(fmt.Sprint("/", i))
		equal(t, "the body is right", a.err == nil && a.body == body, true)
	}
	if s := d.stats().Disk; s.Errors < 50 || s.State != "ready" {
		t.Errorf("%+v", s)
	}
}

func TestDiskStaysWithinItsSizeAndSparesOneOffs(t *testing.T) {
	d := setupDisk(t, versioned, "DISK_SIZE=8MiB")
	d.fill(80)
	writes := d.stats().Disk.Writes
	for round := range 2 {
		for i := range 80 {
			d.page(fmt.Sprint("/more", i))
			if _, bytes := d.files(); bytes > 8*mib {
				t.Fatalf("the files take %d bytes", bytes)
			}
		}
		if more := d.stats().Disk.Writes - writes; round == 0 && more > 0 || round == 1 && more < 40 {
			t.Errorf("%d writes after round %d", more, round)
		}
	}
}

func TestSlicesOnDisk(t *testing.T) {
	f := &film{size: 40*mib + 7}
	d := setupDisk(t, f.serve, "CACHE_SIZE=16MiB")
	for range 3 {
		f.download(d.larder, shop)
	}
	d.larder.stop()
	d.start()
	f.download(d.larder, shop).was(200, "HIT")
	d.expectRequests(1)
	equal(t, "purged", d.purge("tag=films"), 1)
	if s := d.stats().Disk; s.Entries+s.Slices != 0 {
		t.Errorf("%+v", s)
	}
}

func TestSecondProcessIsRefusedTheDirectory(t *testing.T) {
	d := setupDisk(t, versioned)
	d.fill(1)
	_, stderr, code := command(t, environ(append(d.settings, "UPSTREAM="+d.URL)...))
	equal(t, "exit code", code, 1)
	contains(t, "error", stderr, "LARDER_DISK_DIR", "another process")
	d.crash()
	d.page("/0").was(200, "HIT")
}

func TestDirectoryThatVanishesOrCannotBeMade(t *testing.T) {
	d := setupDisk(t, versioned)
	d.fill(1)
	must(t, os.Rename(d.dir, d.dir+".gone"))
	must(t, os.WriteFile(d.dir, nil, 0o600))
	d.awaitOutput("cannot use the disk")
	equal(t, "metric", d.samples()["larder_disk_up"], "0")
	d.page("/0").was(200, "HIT")
	d.page("/1").was(200, "MISS")
	equal(t, "purged", d.purge("url=/0"), 1)

	must(t, os.Remove(d.dir))
	d.awaitState("ready")
	eventually(t, "what is in memory to be written", func() bool { return d.stats().Disk.Entries == 1 })
	d.kill()
	must(t, os.RemoveAll(d.dir))
	must(t, os.Rename(d.dir+".gone", d.dir))
	d.start()
	d.page("/0").was(200, "MISS")
}

func TestSnapshotMovesToTheDiskAndOutdatesIt(t *testing.T) {
	snapshots := "SNAPSHOT_DIR=" + t.TempDir()
	d := setupDisk(t, versioned, snapshots)
	d.fill(2)
	d.larder.stop()
	d.larder = start(t, d.URL, snapshots) // the disk misses this purge
	d.purge("url=/0")
	d.page("/2").was(200, "MISS")
	d.larder.stop()
	d.start()
	d.awaitOutput("snapshot loaded")
	d.larder.stop()
	d.start()
	d.page("/0").was(200, "MISS")
	d.page("/2").was(200, "HIT")
}

func TestDiskCatchesUpOnTheFleetsPurges(t *testing.T) {
	redis := startRedis(t)
	d := setupDisk(t, versioned, "REDIS_URL=redis://"+redis.addr, "NAMESPACE=shop", "REDIS_TIMEOUT=10s")
	other := startReplica(d.origin, "redis://"+redis.addr).awaitConnected(true)
	d.fill(3)
	d.larder.stop()
	other.purge("tag=t/1")
	d.start()
	equal(t, "entries", len(d.entries("")), 2)
	d.page("/0").was(200, "HIT")
	d.page("/1").was(200, "MISS")
	other.purge("url=/2&wait=true")
	d.page("/2").was(200, "MISS")

	d.larder.stop()
	redis.restart()
	d.start()
	equal(t, "entries when the log is gone", len(d.entries("")), 0)
}

func TestDiskSettingsNeedEachOther(t *testing.T) {
	for settings, want := range map[string]string{
		"DISK_DIR=/x": "LARDER_DISK_SIZE is not set: required with LARDER_DISK_DIR", "DISK_SIZE=1g": "LARDER_DISK_DIR is not set",
		"DISK_DIR=/x DISK_SIZE=20": "is a unit missing?",
	} {
		_, stderr, _ := command(t, environ(append(strings.Fields(settings), "UPSTREAM=app:80")...), "check")
		contains(t, settings, stderr, want)
	}
}

func TestDiskOnTheDashboardAndTheCommandLine(t *testing.T) {
	d := setupDisk(t, versioned)
	d.fill(3)
	stdout, _, _ := command(t, environ("ADMIN_LISTEN="+d.adminAddr), "stats")
	contains(t, "stats", stdout, "of 64 MiB, 3 responses")
	b := newBrowser(t)
	b.visit(d.adminURL)
	b.awaitText("#disk", "Ready")
	b.awaitText("#disk-figures", "of 64")
	equal(t, "problems", strings.Join(b.problems, "\n"), "")
}

func TestPrivateAnswerToAUserLeavesThePublicCopyOnDisk(t *testing.T) {
	d := setupDisk(t, func(c *call) {
		if c.Header.Get("Authorization") != "" {
			c.ok("Cache-Control: private")
		} else {
			versioned(c)
		}
	})
	d.fill(60)
	d.page("/30", "Authorization: Bearer a").is(200, "PASS", "v2")
	d.page("/30").was(200, "HIT")
}
