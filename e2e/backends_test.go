package e2e

import (
	"fmt"
	"testing"
)

const namedUpstreams = `upstreams:
  shop: {addresses: "%s"%s}
rules:
- {match: {host: shop.test}, upstream: shop}`

func TestABackendChangesItsAddressesAndLosesNothing(t *testing.T) {
	t.Parallel()
	a, b, dead := newOrigin(t, report), newOrigin(t, named("b")), freeAddr(t)
	file := newEditable(t, fmt.Sprintf(namedUpstreams, dead+","+a.URL, ""))
	l := start(t, newOrigin(t, named("default")).URL, file.setting())
	l.get("/kept", shop, replyFresh).was(200, "MISS")
	l.get("/", shop)
	connection := a.lastRequest().RemoteAddr
	equal(t, "addresses down", l.stats().Upstream.AddressesDown, 1)

	file.change(l, fmt.Sprintf(namedUpstreams, a.URL+","+dead, ", queue: 5"))
	equal(t, "addresses down", l.stats().Upstream.AddressesDown, 1)
	l.get("/", shop)
	equal(t, "connection", a.lastRequest().RemoteAddr, connection)

	file.change(l, fmt.Sprintf(namedUpstreams, b.URL, ""))
	l.get("/", shop).is(200, "PASS", "b")
	l.get("/kept", shop).was(200, "HIT")
	equal(t, "addresses down", l.stats().Upstream.AddressesDown, 0)
}

func TestEachBackendHasItsOwnLimitWhichOutlastsAChangeOfAddresses(t *testing.T) {
	t.Parallel()
	g := make(gate)
	slow, next := newOrigin(t, func(c *call) { c.hold(g); c.reply(200, "slow") }), newOrigin(t, named("next"))
	file := newEditable(t, fmt.Sprintf(namedUpstreams, slow.URL, ", queue: 1"))
	l := start(t, newOrigin(t, named("default")).URL, file.setting(), "UPSTREAM_MAX_REQUESTS=1")
	running := later(func() *answer { return l.get("/1", shop) })
	slow.awaitRequests(1)
	queued := later(func() *answer { return l.get("/2", shop) })
	eventually(t, "the queue", func() bool { return l.stats().Upstream.Queued == 1 })
	l.get("/").is(200, "PASS", "default")

	file.change(l, fmt.Sprintf(namedUpstreams, next.URL, ", queue: 1"))
	l.get("/3", shop).because("overloaded")
	g.open()
	(<-running).is(200, "PASS", "slow")
	(<-queued).is(200, "PASS", "next")
}

func TestTwoUpstreamsNeverShareEntries(t *testing.T) {
	t.Parallel()
	says := func(name string) string { return newOrigin(t, func(c *call) { c.reply(200, name, fresh) }).URL }
	const rule = "rules:\n- {match: {path: /a}, upstream: '%s'}"
	first, second := says("first"), says("second")
	file := newEditable(t, "rules: []")
	l := start(t, says("default"), file.setting())
	l.get("/a", site).is(200, "MISS", "default")
	file.change(l, fmt.Sprintf(rule, first))
	l.get("/a", site).is(200, "MISS", "first")
	file.change(l, fmt.Sprintf(rule, first+","+says("first")))
	l.get("/a", site).is(200, "HIT", "first")
	file.change(l, fmt.Sprintf(rule, second))
	l.get("/a", site).is(200, "MISS", "second")
	equal(t, "purged under old rules and new", l.purge("url=/a"), 3)
}
