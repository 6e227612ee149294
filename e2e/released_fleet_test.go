package e2e

import (
	"net/url"
	"testing"
)

// expectOneCache checks what a rolling update needs: each replica serves what the other
// has fetched, and obeys its purges.
func (u *upgrade) expectOneCache(f provider) {
	if u.shortLived {
		u.t.Skip("the clock of a release cannot be stopped")
	}
	const host = "a.test"
	old := u.startReleased(f.next(false)...).awaitConnected(true)
	current := u.startCurrent(f.next(false)...).awaitConnected(true)
	both := []*larder{old, current}
	for _, l := range both {
		eventually(u.t, "both members", func() bool { return l.stats().Fleet.MemberCount == 2 })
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
