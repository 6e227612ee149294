package engine

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

func (r *rig) purgeTag(tag string) {
	r.Store.Purge(purge.Purge{Selectors: []purge.Selector{{Tag: tag}}})
}

func TestPurgesOfOtherTagsLeaveCollapsing(t *testing.T) {
	run(t, func(r *rig) {
		leader, f := r.get("/", ""), r.fetch()
		var waiters []*client
		for i := range 30 {
			r.purgeTag(fmt.Sprint("product", i))
			waiters = append(waiters, r.get("/", ""))
		}
		r.expectFetches(0)
		f.reply(200, fresh+"Surrogate-Key: home", "v1")
		leader.expect("miss 200 v1")
		for _, c := range waiters {
			c.expect("collapsed 200 v1")
		}
	})
}

func TestWaitersThatATagPurgeCoversGoTogetherForOneNewFetch(t *testing.T) {
	run(t, func(r *rig) {
		leader, early, f := r.get("/", ""), r.get("/", ""), r.fetch()
		var late []*client
		for range 10 {
			r.purgeTag("home")
			late = append(late, r.get("/", ""))
		}
		f.reply(200, fresh+"Surrogate-Key: home", "old")
		leader.expect("miss/purged 200 old")
		early.expect("collapsed 200 old")
		f = r.fetch()
		r.purgeTag("home") // it comes after them all, and so costs them nothing
		f.reply(200, fresh+"Surrogate-Key: home", "new")
		for _, c := range late {
			equal(r.t, "has the new response", strings.HasSuffix(<-c.got, " new"), true)
		}
	})
}

func TestFetchThatWasSentLaterWinsWhicheverEndsFirst(t *testing.T) {
	for _, olderFirst := range []bool{true, false} {
		run(t, func(r *rig) {
			marking := r.get("/", "")
			r.fetch().reply(200, "Cache-Control: private", "")
			<-marking.got
			older, newer := r.get("/", ""), r.get("/", "")
			fetches := r.expectFetches(2)
			if olderFirst {
				fetches[0].reply(200, fresh, "v1")
				older.expect("miss 200 v1")
			}
			fetches[1].reply(200, fresh, "v2")
			newer.expect("miss 200 v2")
			if !olderFirst {
				fetches[0].reply(200, fresh, "v1")
				older.expect("miss/overtaken 200 v1")
			}
			r.get("/", "").expect("hit 200 v2")
		})
	}
}

func TestErrorThatConcernsOneRequestKeepsTheStaleCopy(t *testing.T) {
	for _, tc := range []struct {
		status      int
		credentials string
		entries     int64
	}{{401, "", 1}, {400, "", 1}, {403, "Cookie: a", 1}, {403, "", 0}, {404, "Cookie: a", 0}} {
		run(t, func(r *rig) {
			r.store("/", fresh, "v1")
			time.Sleep(time.Minute)
			c := r.get("/", tc.credentials)
			r.fetch().reply(tc.status, "", "")
			equal(r.t, "the client has the error", strings.HasSuffix(<-c.got, fmt.Sprint(tc.status)), true)
			equal(r.t, fmt.Sprint("entries after ", tc.status), r.Store.Stats().Entries, tc.entries)
		})
	}
}

func TestTooManyRequestsBacksOffForItsRetryAfter(t *testing.T) {
	run(t, func(r *rig) {
		r.store("/", fresh, "v1")
		time.Sleep(time.Minute)
		c := r.get("/", "")
		r.fetch().reply(429, "Retry-After: 20", "")
		c.expect("stale/stale-if-error 200 v1")
		time.Sleep(19 * time.Second)
		r.get("/", "").expect("stale/stale-if-error 200 v1")
		time.Sleep(time.Second)
		r.store("/", fresh, "v2")
	})
}

func TestUpstreamThatDiesAfterItsHeaderLeavesTheStaleCopy(t *testing.T) {
	for sent, first := range map[string]string{"": "stale/stale-if-error 200 v1", "half": "miss 200 half broken"} {
		run(t, func(r *rig) {
			r.store("/", fresh, "v1")
			time.Sleep(time.Minute)
			c := r.get("/", "")
			w := r.fetch().stream(fresh, 100)
			_, _ = io.WriteString(w, sent)
			r.expectFetches(0)
			_ = w.CloseWithError(io.ErrUnexpectedEOF)
			c.expect(first)
			r.get("/", "").expect("stale/stale-if-error 200 v1")
		})
	}
}

func TestWriteWhoseClientHasLeftInvalidatesWhenItIsAnswered(t *testing.T) {
	run(t, func(r *rig) {
		put := r.ask(r.plan("PUT", "/", ""))
		write := r.fetch()
		put.leave()
		r.store("/", fresh, "old")
		equal(r.t, "error of the write's context", write.ctx.Err(), nil)
		write.reply(204, "", "")
		<-put.got
		r.store("/", fresh, "new")
	})
}

func TestWriteKeepsAMarkerEvenOneThatIsYetToCome(t *testing.T) {
	run(t, func(r *rig) {
		write := func() {
			c := r.ask(r.plan("POST", "/", ""))
			r.fetch().reply(204, "", "")
			c.expect("pass/method 204")
		}
		poll, f := r.get("/", ""), r.fetch()
		write()
		f.reply(200, "Cache-Control: private", "")
		<-poll.got
		write()
		r.get("/", "")
		r.get("/", "")
		r.expectFetches(2)
	})
}

func TestEncodedResponseWithoutVaryIsOnlyForWhoAcceptedIt(t *testing.T) {
	run(t, func(r *rig) {
		c := r.get("/", "Accept-Encoding: gzip")
		r.fetch().reply(200, fresh+"Content-Encoding: gzip", "packed")
		c.expect("miss 200 packed")
		r.get("/", "Accept-Encoding: gzip").expect("hit 200 packed")
		r.store("/", fresh, "plain")
	})
}

func TestOversizedVariantDoesNotBlockASmallOne(t *testing.T) {
	run(t, func(r *rig) {
		const varies = fresh + "Vary: Accept-Encoding"
		large := r.get("/", "")
		r.fetch().reply(200, varies, strings.Repeat("x", 65*chunk))
		<-large.got
		small := r.get("/", "Accept-Encoding: gzip")
		w := r.fetch().stream(varies, message.Unknown)
		_, _ = io.WriteString(w, "small")
		_ = w.Close()
		small.expect("miss 200 small")
		r.get("/", "Accept-Encoding: gzip").expect("hit 200 small")
	})
}

func TestPurgesOfTheURLItselfStartOneMoreFetchAtATime(t *testing.T) {
	run(t, func(r *rig) {
		var clients []*client
		for range 25 {
			r.Store.Purge(purge.Purge{Selectors: []purge.Selector{{Target: "/"}}})
			clients = append(clients, r.get("/", ""))
		}
		for i, f := range r.expectFetches(2) {
			f.reply(200, fresh, "old")
			clients[i].expect("miss/purged 200 old")
		}
		r.fetch().reply(200, fresh, "new")
		for _, c := range clients[2:] {
			equal(r.t, "has the new response", strings.HasSuffix(<-c.got, " new"), true)
		}
	})
}

func TestWaitersForASmallVariantCollapseBehindAnOversizedOne(t *testing.T) {
	run(t, func(r *rig) {
		const varies = fresh + "Vary: Accept-Encoding"
		large, small, smallToo := r.get("/", ""), r.get("/", "Accept-Encoding: gzip"), r.get("/", "Accept-Encoding: gzip")
		r.fetch().reply(200, varies, strings.Repeat("x", 65*chunk))
		<-large.got
		r.fetch().reply(200, varies, "small")
		equal(r.t, "length of the two results", len(<-small.got+<-smallToo.got), len("miss 200 smallcollapsed 200 small"))
	})
}

func TestOvertakenResponseStillOutdatesAnOlderOne(t *testing.T) {
	run(t, func(r *rig) {
		marked := r.get("/", "")
		r.fetch().reply(200, "Cache-Control: private", "v0")
		marked.expect("pass/private 200 v0")
		first, second := r.get("/", ""), r.get("/", "")
		r.ask(r.plan("HEAD", "/", ""))
		fetches := r.expectFetches(3)

		fetches[0].reply(200, fresh, "v1")
		first.expect("miss 200 v1")
		fetches[2].reply(200, fresh, "")
		r.expectFetches(0)
		fetches[1].reply(200, fresh, "v2")
		second.expect("miss/overtaken 200 v2")
		r.store("/", fresh, "v3")
	})
}
