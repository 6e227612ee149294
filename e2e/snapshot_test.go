package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const site = "Host: site"

// snapshotted leaves a snapshot of the pages /0 to /n-1, and returns the origin
// and the setting that loads it.
func snapshotted(t *testing.T, n int) (*origin, string) {
	t.Helper()
	setting := "SNAPSHOT_DIR=" + t.TempDir()
	l, o := setup(t, func(c *call) {
		c.ok("Cache-Control: max-age=600", "Vary: X-Theme", "Surrogate-Key: all page"+c.URL.Path)
	}, setting)
	for i := range n {
		l.get(fmt.Sprint("/", i), site)
	}
	l.stop()
	return o, setting
}

func snapshotPath(setting string) string {
	return filepath.Join(strings.TrimPrefix(setting, "SNAPSHOT_DIR="), "larder.snapshot")
}

func TestWarmRestartKeepsAgesVariantsAndTags(t *testing.T) {
	o, setting := snapshotted(t, 3)
	info, err := os.Stat(snapshotPath(setting))
	must(t, err)
	equal(t, "mode", info.Mode(), 0o600)

	l := start(t, o.URL, setting)
	contains(t, "log", l.awaitOutput("snapshot loaded"), `"loaded":3`)
	l.get("/0", site).is(200, "HIT", "v1")
	l.get("/0", site, "X-Theme: dark").is(200, "MISS", "v2")
	equal(t, "purged", l.purge("tag=page/1"), 1)
	l.advance(10 * time.Minute)
	l.get("/2", site).is(200, "MISS", "v2")
}

func TestSnapshotLoadsTheHottestThatFit(t *testing.T) {
	setting := "SNAPSHOT_DIR=" + t.TempDir()
	l, o := setup(t, func(c *call) { c.reply(200, noise(10<<10), fresh) }, setting)
	for i := range 100 {
		l.get(fmt.Sprint("/", i), site)
		l.get("/50", site)
	}
	l.stop()
	l = start(t, o.URL, setting, "CACHE_SIZE=128KiB")
	l.awaitOutput("snapshot loaded")
	if s := l.stats(); s.Entries < 8 || s.Bytes > s.BudgetBytes {
		t.Errorf("%d entries in %d bytes", s.Entries, s.Bytes)
	}
	l.get("/50", site).was(200, "HIT")
}

func TestPurgeIsNeverUndoneByASnapshot(t *testing.T) {
	t.Run("during loading", func(t *testing.T) {
		o, setting := snapshotted(t, 3000)
		l := start(t, o.URL, setting)
		l.purge("tag=all")
		l.awaitOutput("snapshot loaded")
		equal(t, "entries", l.stats().Entries, 0)
	})
	t.Run("before a kill", func(t *testing.T) {
		o, setting := snapshotted(t, 1)
		l := start(t, o.URL, setting)
		l.purge("url=/0")
		l.kill()
		_, err := os.Stat(snapshotPath(setting))
		equal(t, "the snapshot is gone", os.IsNotExist(err), true)
		start(t, o.URL, setting).get("/0", site).is(200, "MISS", "v2")
	})
	t.Run("at the next process of a rolling update", func(t *testing.T) {
		o, setting := snapshotted(t, 1)
		old := start(t, o.URL, setting)
		old.awaitOutput("snapshot loaded")
		next := start(t, o.URL, setting)
		next.purge("url=/0")
		next.stop() // as in a rollback, which leaves a snapshot that the old one may outdate
		old.stop()
		contains(t, "log", old.output.String(), "another process has started")
		_, err := os.Stat(snapshotPath(setting))
		equal(t, "no snapshot is left", os.IsNotExist(err), true)
	})
}

func TestUnusableSnapshotMeansAWarningAndAColdStart(t *testing.T) {
	for cause, spoil := range map[string]func([]byte) []byte{
		"checksum":         func(b []byte) []byte { b[len(b)-10] ^= 1; return b },
		"damaged":          func(b []byte) []byte { return b[:len(b)/2] },
		"not a snapshot":   func([]byte) []byte { return nil },
		"version":          func(b []byte) []byte { b[len("larder snapshot ")] = '9'; return b },
		"another upstream": func(b []byte) []byte { return b },
	} {
		t.Run(cause, func(t *testing.T) {
			o, setting := snapshotted(t, 5)
			content, err := os.ReadFile(snapshotPath(setting))
			must(t, err)
			must(t, os.WriteFile(snapshotPath(setting), spoil(content), 0o600))
			if cause == "another upstream" {
				o = newOrigin(t, cacheable)
			}
			l := start(t, o.URL, setting)
			contains(t, "warning", l.awaitOutput("starting cold"), `"warn"`, cause)
			l.get("/0", site).was(200, "MISS")
		})
	}
}

func TestRestartWithStricterCookieSettingsSharesNoUsersPage(t *testing.T) {
	for tier, directory := range map[string]string{"snapshot": "SNAPSHOT_DIR=%s", "disk": "DISK_DIR=%s DISK_SIZE=64MiB"} {
		for name, test := range map[string]struct{ before, after, cookie string }{
			"pages":     {"COOKIE_PAGES=share", "COOKIE_PAGES=private", "Cookie: session=alice"},
			"analytics": {"ANALYTICS_COOKIES=_ga,uid", "ANALYTICS_COOKIES=_ga", "Cookie: uid=alice"},
		} {
			t.Run(tier+" "+name, func(t *testing.T) {
				t.Parallel()
				o := newOrigin(t, func(c *call) { c.ok(fresh, "Content-Type: text/html") })
				kept := strings.Fields(fmt.Sprintf(directory, t.TempDir()))
				l := start(t, o.URL, append(kept, test.before)...)
				l.get("/", site, test.cookie).is(200, "MISS", "v1")
				l.get("/", site).is(200, "HIT", "v1")
				l.stop()

				l = start(t, o.URL, append(kept, test.after)...)
				contains(t, "warning", l.awaitOutput("starting cold"), "other settings")
				l.get("/", site).is(200, "MISS", "v2")
			})
		}
	}
}

func TestFullDiskLeavesNoSnapshotAndACleanExit(t *testing.T) {
	t.Parallel()
	dir, o := t.TempDir(), newOrigin(t, func(c *call) { c.reply(200, noise(100<<10), fresh) })
	l := startCommand(t, exec.Command("/bin/sh", "-c", "ulimit -f 8 && exec "+binary), environ("UPSTREAM="+o.URL, "SNAPSHOT_DIR="+dir))
	l.get("/")
	l.stop()
	contains(t, "log", l.output.String(), "cannot write the snapshot")
	left, err := filepath.Glob(filepath.Join(dir, "larder.snapshot*"))
	must(t, err)
	equal(t, "files left", len(left), 0)
}
