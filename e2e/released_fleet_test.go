package e2e

import (
	"fmt"
	"net/url"
	"testing"
	"time"
)

// expectShared checks that this build is served what a running release has just fetched. It
// uses many hosts, so that each of two peers owns some of the keys.
func (u *upgrade) expectShared(old, current *larder) {
	for i := range 8 {
		for j, r := range u.requests {
			// The clock of a release cannot be stopped, so an attempt that may have outlasted
			// the response shows nothing, and is repeated with a new host.
			var fetched, shared *answer
			attempt := 0
			eventually(u.t, "two answers within a response's lifetime", func() bool {
				attempt++
				host, began := fmt.Sprintf("%d-%d-%d.test", i, j, attempt), time.Now()
				fetched = r.send(old, host)
				shared = r.send(current, host)
				return time.Since(began) < shortestLifetime
			})
			equal(u.t, "the release's answer to "+r.describe(""), outcomeOf(fetched), "200 MISS")
			equal(u.t, "this build's answer to "+r.describe(""), outcomeOf(shared), "200 HIT")
			equal(u.t, "the body for "+r.describe(""), shared.body, fetched.body)
		}
	}
}

// expectOneCache checks what a rolling update needs: each replica serves what the other
// has fetched, and obeys its purges.
func (u *upgrade) expectOneCache(f provider) {
	const host = "a.test"
	old := u.startReleased(f.next(false)...).awaitConnected(true)
	current := u.startCurrent(f.next(false)...).awaitConnected(true)
	both := []*larder{old, current}
	for _, l := range both {
		eventually(u.t, "both members", func() bool { return l.stats().Fleet.MemberCount == 2 })
	}
	u.expectShared(old, current)
	if u.shortLived {
		return // the rest needs responses that stay fresh in the release
	}
	for i, writer := range both {
		reader := both[1-i]
		u.expectMisses(writer, host)
		u.expectHits(reader, host)
		writer.purge("tag=all&wait=true")
		equal(u.t, "entries after the other's purge", reader.stats().Entries, 0)

		u.expectMisses(writer, host)
		u.expectHits(reader, host)
		for _, r := range u.requests {
			reader.purge("wait=true&url=" + url.QueryEscape("http://"+host+r.target))
		}
		u.expectGone(writer, host)
		reader.purge("all=true&wait=true") // for the fragments
	}
}

func TestReleasedReplicaSharesResponsesAndPurges(t *testing.T) {
	forUpgrades(t, firstRelease, func(t *testing.T, u *upgrade) { u.expectOneCache(providers["redis"](t)) })
}

func TestReleasedPeerSharesResponsesAndPurges(t *testing.T) {
	forUpgrades(t, secondRelease, func(t *testing.T, u *upgrade) { u.expectOneCache(newPeerFleet(t, 2)) })
}

func TestReleasedPeerWarmsThisBuild(t *testing.T) {
	forUpgrades(t, secondRelease, func(t *testing.T, u *upgrade) {
		const kept, purged = "a.test", "b.test"
		f := newPeerFleet(t, 2)
		old := u.startReleased(f.at(0)...).awaitConnected(true)
		u.expectMisses(old, kept)
		u.expectMisses(old, purged)
		old.purge("host=" + purged)

		current := u.startCurrent(f.at(1)...).awaitConnected(true)
		current.awaitOutput("warmed from the peers")
		old.stop()
		u.expectHits(current, kept)
		u.expectMisses(current, purged)
	})
}
