package e2e

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const storyTag = "Surrogate-Key: story"

// eachPurge runs a scenario for every way to purge /story.
func eachPurge(t *testing.T, scenario func(t *testing.T, query string)) {
	t.Parallel()
	for _, selector := range []string{"url=/story", "tag=story", "prefix=/sto", "host=127.0.0.1", "all=true"} {
		for _, query := range []string{selector, selector + "&soft=true"} {
			t.Run(query, func(t *testing.T) { scenario(t, query) })
		}
	}
}

// The fill's tags are unknown when the purge arrives.
func TestPurgeVoidsAFillThatAwaitsItsHeader(t *testing.T) {
	eachPurge(t, func(t *testing.T, query string) {
		g := make(gate)
		l, o := setup(t, func(c *call) { c.hold(g); c.ok(fresh, storyTag) })
		early := later(func() *answer { return l.get("/story") })
		o.awaitRequests(1)
		l.purge(query)
		g.open()
		receive(t, early).is(200, "MISS", "v1")
		l.get("/story").is(200, "MISS", "v2")
	})
}

func TestRequestAfterAPurgeGetsNothingFromAnOlderFill(t *testing.T) {
	for _, headerSent := range []bool{false, true} {
		t.Run(fmt.Sprint("header sent: ", headerSent), func(t *testing.T) {
			eachPurge(t, func(t *testing.T, query string) {
				g := make(gate)
				l, o := setup(t, func(c *call) {
					if c.n == 1 && !headerSent {
						c.hold(g)
					}
					c.head(200, fresh, storyTag)
					c.send("v")
					if c.n == 1 {
						c.hold(g)
					}
					c.send(strconv.Itoa(c.n))
				})
				early := later(func() *answer { return l.open("/story") })
				var first *answer
				o.awaitRequests(1)
				if headerSent {
					first = receive(t, early)
				}
				l.purge(query)
				late := later(func() *answer { return l.get("/story") })
				if !headerSent && strings.HasPrefix(query, "tag") { // it joins, until the tags show that it must not
					l.awaitWaiting(2)
					g.open()
				}
				receive(t, late).is(200, "MISS", "v2")
				if !isClosed(g) {
					g.open()
				}
				if !headerSent {
					first = receive(t, early)
				}
				first.finish().is(200, "MISS", "v1")
				l.get("/story").is(200, "HIT", "v2") // the older fill replaced nothing
			})
		})
	}
}

func TestPurgeVoidsABackgroundRefresh(t *testing.T) {
	eachPurge(t, func(t *testing.T, query string) {
		g := make(gate)
		l, o := setup(t, func(c *call) {
			if c.n == 2 {
				c.hold(g)
			}
			c.ok(fresh+", stale-while-revalidate=600", storyTag)
		})
		l.get("/story")
		l.advance(2 * time.Minute)
		l.get("/story").is(200, "STALE", "v1")
		o.awaitRequests(2)
		l.purge(query)
		g.open()
		eventually(t, "the refresh to be refused", func() bool { return len(l.explain("/story").Unstored) > 0 })
		eventually(t, "a new response", func() bool {
			a := l.get("/story")
			if a.body != "v3" && (!strings.Contains(query, "soft") || a.body != "v1" || a.Header.Get("X-Cache") != "STALE") {
				t.Fatalf("got %q as %s", a.body, a.Header.Get("Cache-Status"))
			}
			return a.body == "v3"
		})
	})
}

func TestPurgeVoidsA304(t *testing.T) {
	eachPurge(t, func(t *testing.T, query string) {
		g := make(gate)
		l, o := setup(t, func(c *call) {
			if c.n != 2 {
				c.ok(fresh, storyTag, fmt.Sprintf(`ETag: "%d"`, c.n))
				return
			}
			c.hold(g)
			c.head(304, fresh, `ETag: "1"`) // without the tag, which the stored copy has
		})
		l.get("/story")
		l.advance(2 * time.Minute)
		early := later(func() *answer { return l.get("/story") })
		o.awaitRequests(2)
		l.purge(query)
		g.open()
		must(t, receive(t, early).err)
		l.get("/story").is(200, "MISS", "v3")
	})
}

// editedPage is a page whose body is its version.
type editedPage struct {
	cacheControl string
	version      atomic.Int64
	// Every version below these has been purged, by a purge that has answered.
	hardFloor, softFloor atomic.Int64
}

func (p *editedPage) serve(c *call, pause func()) (notModified bool) {
	version := p.version.Load()
	etag := fmt.Sprintf(`"%d"`, version)
	fields := []string{"Cache-Control: " + p.cacheControl, "ETag: " + etag}
	pause()
	if c.Header.Get("If-None-Match") == etag {
		c.head(304, fields...)
		return true
	}
	c.head(200, append(fields, "Surrogate-Key: tag"+c.URL.Path)...)
	c.send("v")
	pause()
	c.send(fmt.Sprint(version))
	return false
}

// edit changes the page, or not, and purges it in one of the ways.
func (p *editedPage) edit(l *larder, path string, random *rand.Rand) {
	version, soft := p.version.Add(min(random.Int64N(4), 1)), random.IntN(2) == 0
	selectors := []string{"url=" + path, "url=" + path, "tag=tag" + path, "tag=tag" + path, "prefix=" + path, "all=true"}
	l.admin("POST", fmt.Sprintf("/purge?%s&soft=%t", selectors[random.IntN(len(selectors))], soft), "").was(200, "")
	p.softFloor.Store(version)
	if !soft {
		p.hardFloor.Store(version)
	}
}

func (p *editedPage) check(l *larder, path string) {
	hard, floor := p.hardFloor.Load(), p.softFloor.Load()
	a := l.get(path)
	if a.Header.Get("X-Cache") == "STALE" && strings.Contains(p.cacheControl, "stale-while-revalidate") {
		floor = hard // what a soft purge leaves may be served as stale
	}
	if version, err := strconv.ParseInt(strings.TrimPrefix(a.body, "v"), 10, 64); a.err != nil || err != nil || version < floor {
		l.t.Errorf("%s (%s): got %q (%v) as %s after all below v%d was purged", path, p.cacheControl, a.body, a.err, a.Header.Get("Cache-Status"), floor)
	}
}

func TestNoRequestAfterAPurgeGetsPurgedContent(t *testing.T) {
	const seed, editsPerPage, readers = 4, 150, 8
	pages := []*editedPage{
		{cacheControl: "max-age=3600"},
		{cacheControl: "max-age=3600, stale-while-revalidate=3600"},
		{cacheControl: "max-age=0, stale-while-revalidate=3600"}, // nearly always being refreshed
		{cacheControl: "no-cache"},                               // nearly always being revalidated
	}
	var notModified atomic.Int64
	l, _ := setup(t, func(c *call) {
		i := int(c.URL.Path[1] - '0')
		random := rand.New(rand.NewPCG(seed, uint64(c.n*len(pages)+i)))
		// The pauses order nothing: they widen the window that purges fall into.
		if pages[i].serve(c, func() { time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond) }) {
			notModified.Add(1)
		}
	})
	var editors, audience sync.WaitGroup
	edited := make(gate)
	for i, page := range pages {
		editors.Go(func() {
			random, path := rand.New(rand.NewPCG(seed+1, uint64(i))), fmt.Sprint("/", i)
			for range editsPerPage {
				page.edit(l, path, random)
				for range random.IntN(4) {
					page.check(l, path)
				}
			}
		})
	}
	for reader := range readers {
		audience.Go(func() {
			for random := rand.New(rand.NewPCG(seed+2, uint64(reader))); !isClosed(edited) && !t.Failed(); {
				i := random.IntN(len(pages))
				pages[i].check(l, fmt.Sprint("/", i))
			}
		})
	}
	editors.Wait()
	edited.open()
	audience.Wait()

	s := l.stats()
	for what, n := range map[string]int64{
		"hits": s.Hits, "collapsed requests": s.Collapsed, "background refreshes": s.Stale,
		"304s": notModified.Load(), "fills overtaken by a purge": s.NotCached["purged"].Count,
	} {
		t.Logf("%d %s", n, what)
		if n == 0 {
			t.Errorf("the run had no %s", what)
		}
	}
}
