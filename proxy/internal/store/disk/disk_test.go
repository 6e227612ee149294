package disk_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

const size = 8 << 20

// run runs a scenario in a bubble, on an empty disk.
func run(t *testing.T, scenario func(t *testing.T, r rig, files *disktest.Files)) {
	synctest.Test(t, func(t *testing.T) {
		files := disktest.New()
		scenario(t, start(t, options(files, size)), files)
	})
}

func TestRecordsOfEverySizeSurviveAPowerCutAfterTwoSeconds(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		sizes := []int{0, 1, disk.BlockSize - 1, disk.BlockSize, disk.BlockSize + 1, 1 << 20, 100}
		for n, size := range sizes {
			r.add(n, n+1, size)
		}
		equal(t, "after a kill", start(t, options(files.Kill(), size)).count(0, 10), len(sizes))
		time.Sleep(2 * time.Second)
		equal(t, "after a power cut", start(t, options(files.CutPower(rand.New(rand.NewPCG(1, 1))), size)).count(0, 10), len(sizes))
	})
}

func TestNoRemovalIsUndoneByAPowerCut(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		random, gone, next := rand.New(rand.NewPCG(2, 2)), map[int]bool{}, 0
		for range 200 {
			for range random.IntN(60) {
				it := item(next, random.IntN(20_000))
				it.Proven = true
				r.Add(it)
				next++
			}
			switch n := random.IntN(next + 1); random.IntN(8) {
			case 0:
				r.purge(false, purge.Selector{Tag: "row3"})
				for n := 3; n < next; n += 10 {
					gone[n] = true
				}
			case 1, 2, 3:
				r.purge(false, purge.Selector{Host: "a.test", Target: key(n)[len("http://a.test"):]})
				gone[n] = n < next
			default:
				r.remove(n)
				equal(t, "error of Sync", r.Sync(true), nil)
				gone[n] = n < next
			}
			time.Sleep(time.Duration(random.IntN(2)) * time.Second)
			if files.Peak() > size {
				t.Fatalf("the files took %d bytes", files.Peak())
			}
			files = files.CutPower(random)
			r.Close()
			r = start(t, options(files, size))
			for n, removed := range gone {
				if removed && r.read(n) != nil {
					t.Fatalf("record %d is back", n)
				}
			}
		}
		if held := r.count(0, next); held < 200 {
			t.Errorf("only %d records are left", held)
		}
	})
}

func TestFullDiskAdmitsOnTheSecondRequestAndStaysWithinItsSize(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		taken := r.add(0, 1000, 16<<10)
		if taken < size/(16<<10)*85/100 || r.count(0, taken) != taken {
			t.Fatalf("an empty disk took %d records, and has %d", taken, r.count(0, taken))
		}
		equal(t, "one-offs that were written", r.add(1000, 1300, 16<<10), 0)
		if again := r.add(1000, 1300, 16<<10); again < 200 || r.count(1000, 1300) != again || r.count(0, 100) > 0 {
			t.Errorf("%d records were taken the second time, and %d of the oldest are left", again, r.count(0, 100))
		}
		if files.Peak() > size || r.Stats().Bytes > size {
			t.Errorf("the files took %d bytes", files.Peak())
		}
	})
}

func TestIndexStaysWithinItsMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := options(disktest.New(), 1<<30)
		opts.MaxIndex = 20_000 * disk.EntrySize
		r := start(t, opts)
		for n := range 60_000 {
			it := item(n, 1)
			it.Proven = true
			r.AwaitRoom()
			r.Add(it)
		}
		if s := r.Stats(); s.IndexBytes > opts.MaxIndex*11/10 || s.Entries < 19_000 || r.count(59_000, 60_000) != 1000 {
			t.Errorf("%+v", s)
		}
	})
}

// Among so many keys, about ten pairs have the same 32 bits of hash.
func TestKeysWithTheSameHashAreKeptApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const records = 300_000
		r := start(t, options(dirfs.At(t.TempDir()), 1<<30))
		for n := range records {
			r.remove(n)
			r.Drain()
			r.Add(item(n, 0))
		}
		equal(t, "entries", r.Stats().Entries, records)
	})
}

func TestDamageAnywhereIsAMiss(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 5, 100)
		r.purge(false, purge.Selector{Target: "/2"})
		r.Close()
		names, _ := files.List()
		for _, name := range names {
			file, _ := files.Open(name)
			length, _ := file.Size()
			for offset := range int(length) {
				damaged := files.Kill()
				damaged.Damage(name, offset)
				r := start(t, options(damaged, size))
				if held := r.count(0, 5); r.read(2) != nil || name == "journal" && held > 0 || name != "journal" && held < 3 {
					t.Fatalf("%d records are left with damage to %s at %d", held, name, offset)
				}
				r.Close()
			}
		}
	})
}

func TestPurgeOfALargeDiskIsInForceBeforeItsSweep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const records, size = 1500, 1 << 30
		files := disktest.New()
		r := start(t, options(files, size))
		for n := range records {
			it := item(n, 1)
			it.Tags += purge.Tags(strings.Repeat("x", 1000) + "\n" + strings.Repeat("y", 2000) + "\n")
			r.AwaitRoom()
			r.Add(it)
		}
		synctest.Wait()
		files.Before(func(operation, _ string) error {
			if operation == "read" {
				time.Sleep(time.Second)
			}
			return nil
		})
		equal(t, "reached at once", r.purge(false, purge.Selector{Tag: "row1"})+r.purge(true, purge.Selector{Prefix: "/2"}), 0)
		killed := files.Kill()
		files.Before(nil)
		r.remove(11)
		r.add(11, 12, 1)
		for _, r := range []rig{r, start(t, options(killed, size))} {
			for range 2 {
				if r.read(1) != nil || r.read(21) != nil || r.read(2).StaleAt == 0 || r.read(3).StaleAt != 0 {
					t.Fatal("a purge is not in force")
				}
				time.Sleep(time.Minute)
			}
		}
		equal(t, "entries after the sweep, with one that came after the purge", r.Stats().Entries, records*9/10+1)
	})
}

func TestPageCacheIsDroppedAsItFills(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := disktest.New()
		opts := options(files, size)
		opts.PageCache = 1 << 20
		r := start(t, opts)
		r.add(0, 300, 16<<10)
		var mu sync.Mutex
		cached := map[string]int{} // reads of 16 KiB, by file
		files.Before(func(operation, name string) error {
			mu.Lock()
			defer mu.Unlock()
			cached[name]++
			if operation != "read" {
				delete(cached, name)
			}
			return nil
		})
		for n := range 900 {
			r.read(n % 300)
			synctest.Wait()
			reads := 0
			for _, count := range cached {
				reads += count
			}
			if int64(reads)*16<<10 > opts.PageCache+32<<10 {
				t.Fatalf("%d records are in the page cache", reads)
			}
		}
	})
}

func TestPurgeByPattern(t *testing.T) {
	run(t, func(t *testing.T, r rig, _ *disktest.Files) {
		r.add(0, 30, 10)
		equal(t, "of another type", r.purge(false, purge.Selector{TypePattern: regexp.MustCompile("html")}), 0)
		equal(t, "of another host", r.purge(false, purge.Selector{Host: "b.test", Target: "/1"}), 0)
		equal(t, "reached", r.purge(false, purge.Selector{TypePattern: regexp.MustCompile("plain"), TargetPattern: regexp.MustCompile("^/1.$")}), 10)
		equal(t, "left", r.count(0, 30), 20)
	})
}

func TestRemovalsDuringLoadingAndTheFleetsPurgesApply(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.Close()
		opts := options(files, size)
		opts.Token = func() string { return "17" }
		r = start(t, opts)
		r.add(0, 20, 10)
		time.Sleep(2 * time.Second)

		files, joined := files.Kill(), make(chan error)
		opts = options(files, size)
		opts.CatchUp = func(_ context.Context, token string) (func(*disk.Summary) bool, error) {
			equal(t, "token", token, "17")
			return func(s *disk.Summary) bool { return s.Key == key(4) }, <-joined
		}
		r = start(t, opts)
		equal(t, "records before catching up", r.count(0, 20), 0)
		r.remove(1)
		r.purge(false, purge.Selector{Tag: "row2"})
		opts.Files = files.Kill()
		joined <- nil
		synctest.Wait()
		equal(t, "records after it", r.count(0, 20), 16)

		r = start(t, opts)
		joined <- errors.New("the log is too short")
		synctest.Wait()
		equal(t, "records if that fails", r.count(0, 20), 0)
	})
}

func TestJournalIsCompacted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := disktest.New()
		r := start(t, options(files, disk.MinSize))
		r.add(0, 3, 10)
		r.purge(true, purge.Selector{Target: "/1"})
		for range 3000 {
			r.remove(2)
			r.add(2, 3, 0)
		}
		r.remove(2)
		equal(t, "error of Sync", r.Sync(true), nil)
		r = start(t, options(files.Kill(), disk.MinSize))
		if r.read(0).StaleAt != 0 || r.read(1).StaleAt == 0 || r.read(2) != nil || files.Peak() > disk.MinSize {
			t.Errorf("%+v", r.Stats())
		}
	})
}

func TestOtherSettingsStartCold(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 300, 16<<10)
		other, smaller := options(files.Kill(), size), options(files.Kill(), size/4)
		other.Label, other.Adopt = "another app", only("another app")
		equal(t, "records", start(t, other).count(0, 300), 0)
		r = start(t, smaller)
		if r.Stats().Bytes > size/4 || r.count(250, 300) != 50 {
			t.Errorf("with a smaller size: %+v", r.Stats())
		}
	})
}

func TestFailingDiskIsVoidedAndComesBackEmpty(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 300, 16<<10)
		files.Before(func(operation, _ string) error { return map[string]error{"write": syscall.ENOSPC}[operation] })
		r.purge(false, purge.Selector{Target: "/1"})
		equal(t, "state", r.Stats().State, "failed")
		equal(t, "records for the next process", start(t, options(files.Kill(), size)).count(0, 300), 0)
		files.Before(nil)
		time.Sleep(10 * time.Second)
		if s := r.Stats(); s.State != "ready" || s.Errors != 1 || r.add(0, 10, 10) != 10 || r.count(0, 300) != 10 {
			t.Errorf("%+v", s)
		}
	})
}

func TestRemovalThatAReadOnlyDiskCannotRecordIsAnError(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 3, 10)
		files.Before(func(string, string) error { return syscall.EROFS })
		r.remove(1)
		equal(t, "error", r.Sync(true), disk.ErrUnrecorded)
		time.Sleep(time.Minute)
		equal(t, "error later", r.Sync(true), disk.ErrUnrecorded)
		files.Before(nil)
		time.Sleep(10 * time.Second)
		equal(t, "error once it is writable", r.Sync(true), nil)
		equal(t, "records for the next process", start(t, options(files.Kill(), size)).count(0, 3), 0)
	})
}

func TestHangingDiskCostsOneWait(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 10, 10)
		answers, began := make(chan struct{}), time.Now()
		files.Before(func(string, string) error { <-answers; return nil })
		equal(t, "records", r.count(0, 10), 0)
		r.remove(1)
		equal(t, "error", r.Sync(false), disk.ErrUnrecorded)
		equal(t, "added", r.add(10, 20, 10), 0)
		equal(t, "state", r.Stats().State, "slow")
		equal(t, "time", time.Since(began), 2*time.Second)
		close(answers)
		time.Sleep(10 * time.Second)
		equal(t, "records once it answers", r.count(0, 10), 9)
	})
}

func TestSlowDiskLeavesAPurgePendingAndLosesNothing(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 300, 16<<10)
		began := time.Now()
		files.Before(func(operation, _ string) error {
			time.Sleep(map[string]time.Duration{"read": 3 * time.Second}[operation])
			return nil
		})
		r.purge(false, purge.Selector{Tag: "row1"})
		equal(t, "time", time.Since(began), 2*time.Second)
		time.Sleep(time.Minute)
		files.Before(nil)
		time.Sleep(time.Minute)
		equal(t, "entries", r.Stats().Entries, 270)
	})
}

func TestTornEndOfTheJournalCostsNothingButACutOneVoidsAll(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 10, 10)
		synced := func(files *disktest.Files) (dirfs.File, int64) {
			journal, _ := files.Open("journal")
			size, _ := journal.Size()
			return journal, size
		}
		_, before := synced(files)
		r.purge(false, purge.Selector{Target: "/1"})
		torn, cut := files.Kill(), files.Kill()
		journal, end := synced(torn)
		_, _ = journal.WriteAt([]byte("\x09\x00\x00\x00\x03torn"), end)
		r = start(t, options(torn, size))
		r.purge(false, purge.Selector{Target: "/2"})
		equal(t, "records after a torn write", start(t, options(torn.Kill(), size)).count(0, 10), 8)
		journal, _ = synced(cut)
		_ = journal.Truncate(before)
		equal(t, "records after a cut", start(t, options(cut, size)).count(0, 10), 0)
	})
}

func TestPendingPurgeKeepsBytesThatAreNotUTF8(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		it := item(1, 1)
		it.Key = "http://a.test/caf%E9"
		r.Add(it)
		r.add(2, 3, 1)
		files = files.Kill()
		waiting := options(files, size)
		waiting.CatchUp = func(ctx context.Context, _ string) (func(*disk.Summary) bool, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}
		r = start(t, waiting)
		for range 20_000 { // which the journal would have no room for
			r.purge(false, purge.Selector{Target: "/caf%E9", TypePattern: regexp.MustCompile("")})
		}
		equal(t, "entries", start(t, options(files.Kill(), size)).Stats().Entries, 1)
	})
}

func TestSizeFollowsTheRoomOnTheFileSystem(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 300, 16<<10)
		files.SetRoom(300 * 16 << 10)
		time.Sleep(2 * time.Second)
		if s := r.Stats(); s.Errors != 1 || s.SizeBytes > 300*16<<10 || s.Entries < 150 || s.Entries > 280 {
			t.Errorf("%+v", s)
		}
		files.SetRoom(size * 2)
		time.Sleep(2 * time.Second)
		equal(t, "size", r.Stats().SizeBytes, size)
	})
}

func TestDiskThatHangsAtTheStartIsDoneWithout(t *testing.T) {
	run(t, func(t *testing.T, r rig, files *disktest.Files) {
		r.add(0, 3, 10)
		files, answers := files.Kill(), make(chan struct{})
		files.Before(func(string, string) error { <-answers; return nil })
		r = start(t, options(files, size))
		equal(t, "error", r.Sync(true), disk.ErrUnrecorded)
		close(answers)
		time.Sleep(time.Minute)
		if s := r.Stats(); s.State != "ready" || s.Entries != 0 || r.Sync(true) != nil {
			t.Errorf("%+v", s)
		}
	})
}

// testdata/v1 holds records 0 to 5 in a sealed segment and 6 in an open one. 1 is removed, 2 is
// stale, and a purge of the tag row3 is pending. It must never change.
func TestVersion1StillOpens(t *testing.T) {
	dir := t.TempDir()
	equal(t, "error of copying", os.CopyFS(dir, os.DirFS("testdata/v1")), nil)
	synctest.Test(t, func(t *testing.T) {
		r := start(t, options(dirfs.At(dir), size))
		if r.count(0, 7) != 5 || r.read(1) != nil || r.read(2).StaleAt == 0 || r.read(3) != nil || r.read(5).Length != 70_000 {
			t.Errorf("%+v", r.Stats())
		}
	})
}
