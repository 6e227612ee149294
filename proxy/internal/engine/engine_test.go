package engine

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

func TestCollapsedMissOutlivesItsLeader(t *testing.T) {
	run(t, func(r *rig) {
		leader, waiter := r.get("/", ""), r.get("/", "")
		f := r.fetch()
		leader.leave()
		leader.expect("miss abandoned")
		f.reply(200, fresh, "v1")
		waiter.expect("collapsed 200 v1")
		r.get("/", "").expect("hit 200 v1")
	})
}

func TestWaitersOfOtherVariantsQueueByVariant(t *testing.T) {
	run(t, func(r *rig) {
		light, dark, darkToo := r.get("/", "Theme: light"), r.get("/", "Theme: dark"), r.get("/", "Theme: dark")
		r.fetch().reply(200, fresh+"Vary: Theme", "light")
		light.expect("miss 200 light")
		r.fetch().reply(200, fresh+"Vary: Theme", "dark")
		if both := <-dark.got + ", " + <-darkToo.got; both != "miss 200 dark, collapsed 200 dark" && both != "collapsed 200 dark, miss 200 dark" {
			r.t.Error(both)
		}
	})
}

func TestPrivateResponseLeavesAMarkerUntilOneCanBeStored(t *testing.T) {
	run(t, func(r *rig) {
		leader, waiter := r.get("/", ""), r.get("/", "")
		r.fetch().reply(200, "Cache-Control: private", "first")
		leader.expect("pass/private 200 first")
		later := r.get("/", "")
		fetches := r.expectFetches(2)
		fetches[0].reply(200, "Cache-Control: private", "second")
		waiter.expect("pass/private 200 second")
		fetches[1].reply(200, fresh, "public")
		later.expect("miss 200 public")
		r.get("/", "").expect("hit 200 public")
	})
}

func TestRevalidationKeepsTheBodyAndFailureKeepsTheCopy(t *testing.T) {
	run(t, func(r *rig) {
		large := strings.Repeat("x", 3*chunk)
		r.store("/", fresh+`ETag: "a"`, large)
		time.Sleep(time.Minute)
		c, f := r.get("/", ""), r.fetch()
		equal(r.t, "validator", f.Header.Get("If-None-Match"), `"a"`)
		f.reply(304, "", "")
		c.expect("miss 200 " + large)

		time.Sleep(time.Minute)
		c = r.get("/", "")
		r.fetch().reply(500, "", "down")
		c.expect("stale/stale-if-error 200 " + large)
		r.get("/", "").expect("stale/stale-if-error 200 " + large)
	})
}

func TestNegativeEntryIsOnlyForTheSameCredentials(t *testing.T) {
	run(t, func(r *rig) {
		ann, bob := r.get("/", "Cookie: ann"), r.get("/", "Cookie: bob")
		r.fetch().reply(500, "", "for ann")
		ann.expect("miss/upstream-error 500 for ann")
		r.fetch().reply(500, "", "for bob")
		bob.expect("miss/upstream-error 500 for bob")
		r.get("/", "Cookie: ann").expect("negative_hit/negative 500 for ann")
	})
}

func TestPurgeVoidsAFillAndKeepsLaterRequestsFromIt(t *testing.T) {
	run(t, func(r *rig) {
		early, old := r.get("/", ""), r.fetch()
		r.Store.Purge(purge.Purge{Selectors: []purge.Selector{{Target: "/"}}})
		late := r.get("/", "")
		r.fetch().reply(200, fresh, "new")
		late.expect("miss 200 new")
		old.reply(200, fresh, "old")
		early.expect("miss/purged 200 old")
		r.get("/", "").expect("hit 200 new")
	})
}

func TestUnsafeRequestInvalidatesBeforeItsResult(t *testing.T) {
	run(t, func(r *rig) {
		r.store("/", fresh, "v1")
		post := r.ask(r.plan("POST", "/", ""))
		r.fetch().reply(204, "", "")
		post.expect("pass/method 204")
		r.store("/", fresh, "v2")
	})
}

func TestBodyCutShortIsNeverStored(t *testing.T) {
	run(t, func(r *rig) {
		c := r.get("/", "")
		w := r.fetch().stream(fresh, message.Unknown)
		_, _ = io.WriteString(w, "half")
		_ = w.CloseWithError(io.ErrUnexpectedEOF)
		c.expect("miss 200 half broken")
		r.store("/", fresh, "whole")
	})
}

// An ESI page does not try the alternative of a fragment that has ended in context.Canceled.
func TestReaderLearnsWhyABodyBrokeOffButNotOfTheFillsCancellation(t *testing.T) {
	for cause, want := range map[error]error{io.ErrNoProgress: io.ErrNoProgress, context.Canceled: io.ErrUnexpectedEOF} {
		run(t, func(r *rig) {
			got := make(chan error)
			go func() {
				result := r.Resolve(&client{ctx: r.t.Context()}, r.plan("GET", "/", ""))
				_, err := io.ReadAll(result.Response.Body)
				result.Close()
				got <- err
			}()
			_ = r.fetch().stream(fresh, message.Unknown).CloseWithError(cause)
			equal(r.t, "the reader's error", <-got, want)
		})
	}
}

// fillUp leaves the store full of popular pages, and returns how many there are.
func (r *rig) fillUp() int64 {
	page := strings.Repeat("p", chunk/2)
	for i := 0; r.Store.Stats().Evictions == 0; i++ {
		r.store(fmt.Sprint("/hot", i), fresh, page)
		for range 3 {
			r.get(fmt.Sprint("/hot", i), "").expect("hit 200 " + page)
		}
	}
	return r.Store.Stats().Entries
}

func TestLargeOneOffEvictsNothingAndIsStillSharedWithItsWaiters(t *testing.T) {
	run(t, func(r *rig) {
		entries, large := r.fillUp(), strings.Repeat("x", 60*chunk)
		alone := r.get("/alone", "")
		r.fetch().reply(200, fresh, large)
		alone.expect("miss/not-admitted 200 " + large)
		if lost := entries - r.Store.Stats().Entries; lost > 1 { // its memo for /explain takes a little room
			r.t.Errorf("%d pages were evicted", lost)
		}

		leader, waiter := r.get("/shared", ""), r.get("/shared", "")
		r.fetch().reply(200, fresh, large)
		leader.expect("miss/not-admitted 200 " + large)
		waiter.expect("collapsed 200 " + large)

		leader, waiter = r.get("/left", ""), r.get("/left", "")
		leader.leave()
		r.fetch().reply(200, fresh, large)
		waiter.expect("collapsed 200 " + large)
	})
}

func TestBodyTakesMemoryAsItArrives(t *testing.T) {
	run(t, func(r *rig) {
		c := r.get("/", "")
		w := r.fetch().stream(fresh, 40*chunk)
		half := strings.Repeat("x", 20*chunk)
		_, _ = io.WriteString(w, half)
		r.expectFetches(0)
		equal(r.t, "bytes in flight", r.Store.Stats().InFlight, 21*chunk)
		_, _ = io.WriteString(w, half)
		_ = w.Close()
		c.expect("miss 200 " + half + half)
		equal(r.t, "bytes in flight", r.Store.Stats().InFlight, 0)
	})
}

func TestSlowReaderOfANewResponseDoesNotPinTheOldOne(t *testing.T) {
	run(t, func(r *rig) {
		r.store("/", fresh, strings.Repeat("x", 10*chunk))
		time.Sleep(time.Minute)
		results := make(chan Result)
		go func() { results <- r.Resolve(&client{ctx: r.t.Context()}, r.plan("GET", "/", "")) }()
		w := r.fetch().stream(fresh, message.Unknown)
		unread := <-results
		defer unread.Close()
		_ = w.Close()
		r.expectFetches(0)
		equal(r.t, "bytes in flight", r.Store.Stats().InFlight, 0)
	})
}

func TestEngineLeavesThePlanAsItIs(t *testing.T) {
	run(t, func(r *rig) {
		r.store("/", fresh+`ETag: "a"`, "v1")
		time.Sleep(time.Minute)
		plan := r.plan("HEAD", "/", "Range: bytes=0-0\nIf-None-Match: \"b\"\nX-Other: 1")
		before := fmt.Sprint(*plan, *plan.Request)
		c, f := r.ask(plan), r.fetch()
		equal(r.t, "the fill's request", fmt.Sprint(f.Method, f.Header), `GET[{If-None-Match "a"} {X-Other 1}]`)
		f.reply(200, fresh, "v2")
		c.expect("miss 200 v2")
		equal(r.t, "plan", fmt.Sprint(*plan, *plan.Request), before)
	})
}
