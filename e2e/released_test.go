package e2e

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
)

// keeper is a place where responses outlast a process.
type keeper struct {
	settings []string
	// await returns once a new process can find what is kept.
	await func(*larder)
}

func inSnapshot(t *testing.T) keeper {
	return keeper{[]string{"SNAPSHOT_DIR=" + t.TempDir()}, func(l *larder) { l.awaitOutput("snapshot loaded") }}
}

func onADisk(t *testing.T) keeper {
	return keeper{[]string{"DISK_DIR=" + t.TempDir(), "DISK_SIZE=64MiB"}, (*larder).awaitDisk}
}

func (l *larder) awaitDisk() {
	l.t.Helper()
	eventually(l.t, "the disk", func() bool { return l.stats().Disk.State == "ready" })
}

// expectKept has the release store the site under several hosts, and then starts this build three
// times. The hosts differ in what happens to them first, since a build may convert an
// entry when it loads, reads or writes it.
func (u *upgrade) expectKept(old *larder, k keeper) {
	const readAtOnce, readLater, readThenPurged, purgedByURL, purgedByTag = "a.test", "b.test", "c.test", "d.test", "e.test"
	kept, purged := []string{readAtOnce, readLater}, []string{readThenPurged, purgedByURL, purgedByTag}
	l := old
	restart := func() {
		l.stop()
		l = u.startCurrent(k.settings...)
		k.await(l)
	}
	for _, host := range slices.Concat(kept, purged) {
		u.expectMisses(old, host)
	}

	restart()
	u.expectHits(l, readAtOnce)
	u.expectHits(l, readThenPurged)
	l.purge("host=" + readThenPurged)
	l.purge("tag=" + purgedByTag)
	for _, r := range u.requests {
		l.purge("url=" + url.QueryEscape("http://"+purgedByURL+r.target))
	}
	for _, host := range purged {
		u.expectGone(l, host)
	}

	restart()
	for _, host := range kept {
		u.expectHits(l, host)
	}
	for _, host := range purged {
		u.expectMisses(l, host)
	}
	l.purge("tag=" + readLater)

	restart()
	u.expectMisses(l, readLater)
	for _, host := range append(purged, readAtOnce) {
		u.expectHits(l, host)
	}
}

func TestReleasedSnapshotIsServed(t *testing.T) {
	forUpgrades(t, firstRelease, func(t *testing.T, u *upgrade) {
		k := inSnapshot(t)
		u.expectKept(u.startReleased(k.settings...), k)
	})
}

func TestReleasedDiskIsServed(t *testing.T) {
	forUpgrades(t, secondRelease, func(t *testing.T, u *upgrade) {
		k := onADisk(t)
		old := u.startReleased(k.settings...)
		old.awaitDisk()
		u.expectKept(old, k)
	})
}

func TestReleasedResponsesInRedisAreServed(t *testing.T) {
	forUpgrades(t, firstRelease, func(t *testing.T, u *upgrade) {
		k := keeper{providers["redis"](t).next(false), func(l *larder) { l.awaitConnected(true) }}
		u.expectKept(u.startReleased(k.settings...).awaitConnected(true), k)
	})
}

func TestReleasedSlicesAreServed(t *testing.T) {
	for name, newKeeper := range map[string]func(*testing.T) keeper{"snapshot": inSnapshot, "disk": onADisk} {
		t.Run(name, func(t *testing.T) {
			forReleases(t, secondRelease, func(t *testing.T, r release) {
				f, k := &film{size: 5*mib + 7}, newKeeper(t)
				o := newOrigin(t, func(c *call) {
					c.w.Header().Set("Cache-Control", "max-age=600")
					f.serve(c)
				})
				settings := append(k.settings, "LISTEN="+freeAddr(t), rules(t, "- {match: {path: /}, ttl: 1h}"))
				l := r.start(o, settings...)
				restart := func() {
					l.stop()
					l = start(t, o.URL, settings...)
					k.await(l)
				}
				if name == "disk" {
					l.awaitDisk()
				}
				f.download(l).was(200, "MISS")
				equal(t, "bytes in slices", *l.explain("/").Variants[0].SliceBytes, f.size)

				for range 2 {
					restart()
					f.seek(l, 3*mib-1, mib).was(206, "HIT")
					f.download(l).was(200, "HIT")
				}
				o.expectRequests(1)

				equal(t, "purged", l.purge("tag=films"), 1)
				f.version.Add(1)
				restart()
				f.download(l).was(200, "MISS")
			})
		})
	}
}

// The release is killed, so its last segment has no footer, and its purges are only in the journal.
func TestReleasedDiskKeepsItsPurgesInForce(t *testing.T) {
	forReleases(t, secondRelease, func(t *testing.T, r release) {
		o, settings := newOrigin(t, versioned), append(onADisk(t).settings, "CACHE_SIZE=2MiB")
		d := &onDisk{t: t, origin: o, settings: settings, larder: r.start(o, settings...)}
		d.awaitDisk()
		bodies := d.fill(40)
		eventually(t, "the writer", func() bool { return d.stats().Disk.QueuedBytes == 0 })
		equal(t, "entries on the disk", d.stats().Disk.Entries, 40)
		for _, query := range []string{"url=/1", "path=/2", "prefix=/3", "tag=t/4", "url=/5&soft=true"} {
			d.purge(query)
		}
		d.do("POST", "/6", "", shop).was(200, "PASS")

		for range 2 {
			d.kill()
			d.start()
			for i, body := range bodies {
				a := d.page(fmt.Sprint("/", i), "Cache-Control: only-if-cached")
				if 1 <= i && i <= 6 || i >= 30 {
					equal(t, fmt.Sprint("the status of the purged page ", i), a.StatusCode, 504)
				} else {
					a.is(200, "HIT", body)
				}
			}
		}
		d.page("/5").was(200, "MISS")
		equal(t, "the validator of the page that was purged softly", o.lastRequest().Header.Get("If-None-Match"), `"1"`)
	})
}

// With more than 4 MiB of summaries, a purge is journalled as it was asked, and applied later.
func TestReleasedDiskKeepsAPurgeThatItHasNotSwept(t *testing.T) {
	forReleases(t, secondRelease, func(t *testing.T, r release) {
		const pages = 800
		page := func(i int) string { return fmt.Sprint("/", i%2, "/", i, "?", strings.Repeat("x", 7000)) }
		o, k := newOrigin(t, func(c *call) { c.ok("Cache-Control: max-age=600") }), onADisk(t)
		l := r.start(o, k.settings...)
		l.awaitDisk()
		for i := range pages {
			l.get(page(i), site).was(200, "MISS")
		}
		l.stop()
		l = r.start(o, k.settings...) // with nothing in memory
		l.awaitDisk()
		equal(t, "responses that the purge has reached when it answers", l.purge("prefix=/1/"), 0)

		for range 2 {
			l.kill()
			l = start(t, o.URL, k.settings...)
			l.awaitDisk()
			for i := 0; i < pages; i += 7 {
				equal(t, fmt.Sprint("page ", i, " is held"), l.holds(page(i)), i%2 == 0)
			}
		}
	})
}
