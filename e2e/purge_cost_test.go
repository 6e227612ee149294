package e2e

import (
	"fmt"
	"strings"
	"testing"
)

func TestFleetRepeatedWritesArePendingOnce(t *testing.T) {
	p := setupPair(t, cacheable)
	p.warm("/", "/kept")
	p.cutOff()
	for range 200 {
		p.b.do("POST", "/", "", site)
	}
	equal(t, "pending", p.b.stats().Fleet.Pending, 1)
	p.reconnect()
	eventually(t, "the purge to arrive", func() bool { return !p.a.holds("/") })
	equal(t, "another page is kept", p.a.holds("/kept"), true)
}

func TestPostReachesOnlyItsTenant(t *testing.T) {
	const tenants = 20
	for _, field := range []string{"Host", "X-Forwarded-Host"} {
		t.Run(field, func(t *testing.T) {
			l, _ := setup(t, cacheable)
			tenant := func(i int) string { return fmt.Sprintf("%s: tenant%d.test:8443", field, i) }
			for i := range tenants {
				l.get("/", tenant(i))
			}
			l.do("POST", "/", "", tenant(0))
			l.do("POST", "/", "", tenant(tenants-1))
			equal(t, "entries", l.stats().Entries, tenants-2)
			equal(t, "purged without the port", l.purge("url=http://tenant15.test/"), 1)
			equal(t, "purged by host", l.purge("host=tenant16.test"), 1)
			equal(t, "purged by path", l.purge("url=/"), tenants-4)
		})
	}
}

func TestBatchOfTagsWithAPrefixCountsEachResponseOnce(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.ok(fresh, "Surrogate-Key: all t"+c.URL.Path[3:]) })
	var query strings.Builder
	for i := range 30 {
		l.get(fmt.Sprintf("/%d/%d", i%2, i))
		fmt.Fprintf(&query, "tag=t%d&", i/3)
	}
	equal(t, "purged", l.purge(query.String()+"prefix=/1/&soft=true"), 20)
}

func TestPatternIgnoresTheCaseOfEscapes(t *testing.T) {
	l, _ := setup(t, cacheable)
	for _, target := range []string{"/caf%c3%a9/", "/caf%C3%A9/", "/CAF%C3%A9/"} {
		l.get(target)
	}
	l.admin("PURGE", "/caf%C3%a9/.*", "", "X-Purge-Method: regex")
	equal(t, "entries", l.stats().Entries, 1)
}
