package engine

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

func (f *fetch) line() string { return fmt.Sprint(f.Method, f.Header) }

func TestCrowdOfPartialRequestsCostsTwoFetches(t *testing.T) {
	for condition, status := range map[string]int{`If-None-Match: "a"`: 304, "Range: bytes=0-0": 206} {
		run(t, func(r *rig) {
			leader := r.get("/", condition)
			crowd := []*client{r.get("/", condition), r.get("/", ""), r.ask(r.plan("HEAD", "/", ""))}
			trial := r.fetch()
			equal(r.t, "the trial", trial.line(), fmt.Sprint("GET", header(condition)))
			trial.reply(status, fresh, "")
			leader.expect(fmt.Sprint("miss ", status))

			crowd = append(crowd, r.get("/", condition))
			whole := r.fetch()
			equal(r.t, "the fill", whole.line(), "GET[]")
			whole.reply(200, fresh, "v1")
			for _, c := range crowd {
				c.expect("collapsed 200 v1")
			}
		})
	}
}

func TestHeadsShareOneHeadAndNoFillFollowsUntilAGet(t *testing.T) {
	run(t, func(r *rig) {
		first, second := r.ask(r.plan("HEAD", "/", "")), r.ask(r.plan("HEAD", "/", ""))
		f := r.fetch()
		equal(r.t, "method", f.Method, "HEAD")
		f.reply(200, fresh, "")
		first.expect("miss 200")
		second.expect("collapsed 200")
		r.expectFetches(0)
		r.store("/", fresh, "v1")
	})
}

func TestWhatAPartialRequestProvokesIsKeptFromPlainOnes(t *testing.T) {
	for status, again := range map[int]string{500: "negative_hit/negative 500 odd", 403: ""} {
		run(t, func(r *rig) {
			odd, plain, plainToo := r.get("/", "Range: odd"), r.get("/", ""), r.get("/", "")
			r.fetch().reply(status, "", "odd")
			<-odd.got
			whole := r.fetch() // one for both
			if again != "" {
				r.get("/", "Range: other").expect(again)
			}
			whole.reply(200, fresh, "v1")
			equal(r.t, "length of the two results", len(<-plain.got+<-plainToo.got), len("miss 200 v1collapsed 200 v1"))
		})
	}
}

func TestUncacheablePartialRequestsArriveOnceAndStopWaitingForEachOther(t *testing.T) {
	for _, fields := range []string{"Cache-Control: private", fresh + "Vary: if-none-match"} {
		run(t, func(r *rig) {
			first := r.get("/", `If-None-Match: "1"`)
			r.fetch().reply(304, fields, "")
			<-first.got
			polls := []*client{r.get("/", `If-None-Match: "2"`), r.get("/", `If-None-Match: "3"`)}
			for i, f := range r.expectFetches(2) {
				equal(r.t, "cursor", f.Header.Get("If-None-Match"), fmt.Sprintf(`"%d"`, 2+i))
				f.reply(200, fields, "message")
				<-polls[i].got
			}
		})
	}
}

func TestSignedRequestThatARevalidationHasSpoiltGoesAgainAsSent(t *testing.T) {
	run(t, func(r *rig) {
		r.store("/", "Cache-Control: public, max-age=60", "v1")
		time.Sleep(time.Minute)
		c := r.get("/", "Authorization: signed\nRange: bytes=0-0")
		r.fetch().reply(403, "", "")
		f := r.fetch()
		equal(r.t, "range", f.Header.Get("Range"), "bytes=0-0")
		f.reply(206, "", "v")
		c.expect("pass/status 206 v")
		equal(r.t, "entries", r.Store.Stats().Entries, 1)
	})
}

func TestTokenWaitsHalfASecondForAnotherUsersFetch(t *testing.T) {
	run(t, func(r *rig) {
		idle, poll := r.get("/", "Authorization: idle"), r.fetch()
		busy, sameUser := r.get("/", "Authorization: busy"), r.get("/", "Authorization: idle")
		time.Sleep(499 * time.Millisecond)
		r.expectFetches(0)
		time.Sleep(time.Millisecond)
		r.fetch().reply(200, "Cache-Control: private", "busy")
		busy.expect("pass/private 200 busy")
		poll.reply(200, "Cache-Control: public, max-age=60", "late")
		idle.expect("miss 200 late")
		sameUser.expect("collapsed 200 late")
	})
}

func TestOneFailedConditionStopsNoCollapsing(t *testing.T) {
	for _, status := range []int{412, 416} {
		run(t, func(r *rig) {
			odd := r.get("/", "Range: bytes=99-")
			r.get("/", "Range: bytes=0-")
			r.get("/", "Range: bytes=1-")
			r.fetch().reply(status, fresh, "")
			odd.expect(fmt.Sprint("pass/status ", status))
			r.expectFetches(1)
			r.get("/", "Range: bytes=2-")
			r.get("/", "Range: bytes=3-")
			r.expectFetches(1) // for these two, which are in another class
		})
	}
}

func TestNotModifiedWithoutLastModifiedStillShowsAStaticFile(t *testing.T) {
	run(t, func(r *rig) {
		const modified = "Fri, 01 Jan 1999 00:00:00 GMT"
		c := r.get("/", "If-Modified-Since: "+modified)
		r.fetch().reply(304, `ETag: "a"`, "")
		c.expect("miss 304")
		r.fetch().reply(200, "Last-Modified: "+modified, "v1")
		r.expectFetches(0)
		r.get("/", "").expect("hit 200 v1")
	})
}

func TestAnswerToWhatARuleLeavesOutOfTheKeyIsNeverShared(t *testing.T) {
	for _, status := range []int{301, 500} {
		run(t, func(r *rig) {
			ask := func(query string) *client {
				plan := r.plan("HEAD", "/", "")
				plan.Request.Target, plan.Shaped = "/?token="+query, true
				return r.ask(plan)
			}
			ann, _ := ask("ann"), ask("bob")
			r.fetch().reply(status, map[int]string{301: fresh}[status], "")
			<-ann.got
			equal(r.t, "the second fetch", r.fetch().Target, "/?token=bob")
		})
	}
}

func TestColdRangeOfACompressibleTextWaitsForTheWhole(t *testing.T) {
	run(t, func(r *rig) {
		plan := r.plan("GET", "/", "Range: bytes=999-")
		plan.TakesCoding = true
		c := r.ask(plan)
		r.fetch().reply(206, fresh+"Content-Type: text/csv\nContent-Range: bytes 999-999/1000", "x")
		r.fetch().reply(200, fresh, "whole")
		c.expect("collapsed 200 whole")
	})
}

func TestPurgesAndTrialsDoNotSplitUpACrowd(t *testing.T) {
	const varies = fresh + "Vary: Accept-Language\nCache-Tag: a"
	run(t, func(r *rig) {
		r.get("/", "Accept-Language: de")
		purged := r.fetch()
		r.Store.Purge(purge.Purge{Selectors: []purge.Selector{{Tag: "a"}}})
		var crowd []*client
		for range 10 {
			crowd = append(crowd, r.get("/", "Accept-Language: en"))
		}
		r.Store.Purge(purge.Purge{Selectors: []purge.Selector{{Target: "/"}}})
		r.get("/", "Accept-Language: de\nRange: bytes=0-0")
		trial := r.fetch()

		purged.reply(200, varies, "old")
		r.expectFetches(0)
		trial.reply(206, varies, "d")
		r.fetch().reply(200, varies, "de")
		r.fetch().reply(200, varies, "en")
		for _, c := range crowd {
			_, got, _ := strings.Cut(<-c.got, " ")
			equal(t, "result", got, "200 en")
		}
	})
}
