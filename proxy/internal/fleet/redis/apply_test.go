package redis

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

func numbered(n uint64, selectors ...purge.Selector) *record {
	r := &record{stamp: stamp{1, n, "n"}}
	r.Purge = purge.Purge{Selectors: selectors}.Prepared()
	return r
}

// offline returns a fleet that has read the first record, and has no Redis.
func offline(t *testing.T, purgeLocally func(purge.Purge) int) *Fleet {
	t.Helper()
	s := store.New(store.Options{Budget: 64 << 20, Now: time.Now})
	f := &Fleet{self: fleet.NewLocal(fleet.Replica{Store: s, Purge: purgeLocally}, fleet.Options{Name: "a"})}
	f.history.local = f.self.Purges
	f.history.remember(numbered(1))
	f.history.start(numbered(1).stamp)
	return f
}

func TestLongScansDelayThePositionButNoLaterRecord(t *testing.T) {
	for _, logIsLost := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			release, purged := make(chan struct{}), make(chan string)
			f := offline(t, func(p purge.Purge) int {
				if p.Selectors[0].HasPattern() {
					<-release
				} else {
					purged <- p.Selectors[0].Target
				}
				return 0
			})
			const last = 2*fleet.MaxScanning + 2
			for n := uint64(2); n < last; n++ {
				f.apply(numbered(n, purge.Selector{TargetPattern: regexp.MustCompile("^/slow")}))
			}
			f.apply(numbered(last, purge.Selector{Target: "/later"}))
			f.history.rejoin()
			<-purged
			synctest.Wait()
			if token := f.self.Purges.Position().Token(); token != "1-1 n" || f.history.place().number != last || f.history.caughtUp() {
				t.Errorf("during the scans the token is %q, and the log is read to %s", token, f.history.place())
			}
			for target, want := range map[string]bool{"/slow": true, "/later": true, "/other": false} {
				if f.history.voids(parseStamp(f.self.Purges.Position().Token()), purge.ByKey("http://a"+target), anyRecord) != want {
					t.Errorf("a shared %s is void: %v", target, !want)
				}
			}
			want := numbered(last).String()
			if logIsLost {
				f.history.forget()
				want = ""
			}
			close(release)
			synctest.Wait()
			if token := f.self.Purges.Position().Token(); token != want {
				t.Errorf("after the scans the token is %q, want %q", token, want)
			}
		})
	}
}

func TestHistoryIsNotLockedWhileRecordsAreTried(t *testing.T) {
	f := offline(t, nil)
	f.history.remember(numbered(2))
	var tried int
	f.history.voids(parseStamp(f.self.Purges.Position().Token()), purge.ByKey("http://a/"), func(*record) bool {
		tried++
		f.history.remember(numbered(3))
		return true
	})
	if tried != 1 {
		t.Errorf("%d records were tried, want the one that was there", tried)
	}
}

func urls(targets ...string) (p purge.Purge) {
	for _, target := range targets {
		p.Selectors = append(p.Selectors, purge.Selector{Host: "a", Target: target})
	}
	return p
}

func TestUnsentSelectorsArePendingOnce(t *testing.T) {
	var applied int
	f := offline(t, func(purge.Purge) int { applied++; return 0 })
	b := &f.history.pending
	expect := func(when string, want int) {
		t.Helper()
		if b.selectors != want {
			t.Errorf("%s, %d selectors are pending, want %d", when, b.selectors, want)
		}
	}
	for range 10_000 {
		f.Invalidate(urls("/"))
	}
	expect("after repeats", 1)
	if applied != 10_000 {
		t.Errorf("only %d were applied locally", applied)
	}
	f.Invalidate(urls("/", "/created"))
	expect("after a partial repeat", 2)
	f.Invalidate(purge.Purge{Selectors: urls("/").Selectors, Soft: true})
	expect("after a soft one", 3)

	first := b.purges[0]
	if queued, _ := f.begin(newPending(urls("/"), true), true); queued != first || !first.confirm {
		t.Error("an operator does not wait for the same purge to be confirmed")
	}
	first.sentAs = "sent"
	f.Invalidate(urls("/"))
	expect("after a repeat of what has been sent", 4)
	for range 3 {
		f.begin(newPending(urls("/", "/created"), false), true)
	}
	expect("after an operator's purge that no one record stood for", 6)

	if b.withdraw(func(*pending) bool { return true }); b.selectors+b.bytes+len(b.latest) != 0 {
		t.Errorf("left over: %+v", b)
	}
}

func TestPendingPurgesAreBounded(t *testing.T) {
	for length, count := range map[int]int{1: 2 * maxPending, 60 << 10: 300} {
		f := offline(t, func(purge.Purge) int { return 0 })
		b := &f.history.pending
		for i := range count {
			f.Invalidate(urls(fmt.Sprint("/", i, strings.Repeat("x", length))))
			if b.selectors > maxPending+1 || b.bytes > maxPendingBytes+2*length+10 {
				t.Fatalf("%d selectors of %d bytes are pending", b.selectors, b.bytes)
			}
		}
		if !b.purges[0].prepared.Covers(new(purge.ByKey("http://other/"))) {
			t.Error("no purge of everything stands for those that were dropped")
		}
	}
}
