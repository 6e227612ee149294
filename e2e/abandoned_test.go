package e2e

import (
	"fmt"
	"testing"
)

func TestQueuedFillsWhoseClientsHaveLeftAreNeverSent(t *testing.T) {
	g := make(gate)
	l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh) }, "UPSTREAM_MAX_REQUESTS=1")
	sent := l.send("GET /sent HTTP/1.1\nHost: site\n\n")
	o.awaitRequests(1)
	gone := []wire{sent}
	for i := range 10 {
		gone = append(gone, l.send(fmt.Sprintf("GET /queued%d HTTP/1.1\nHost: site\n\n", i)))
	}
	eventually(t, "a queue", func() bool { return l.stats().Upstream.Queued == 10 })
	for _, w := range gone {
		must(t, w.Close())
	}
	eventually(t, "the clients to leave", func() bool { return l.stats().Connections == 0 })
	live := later(func() *answer { return l.get("/queued3", site) })
	l.awaitWaiting(1)
	g.open()
	receive(t, live).was(200, "HIT") // it has joined a fill that was queued
	eventually(t, "an empty queue", func() bool { return l.stats().Upstream.Queued == 0 })
	l.get("/sent", site).is(200, "HIT", "v1")
	o.expectRequests(2)
	equal(t, "upstream errors", l.stats().Upstream.Errors, 0)
}
