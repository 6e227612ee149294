package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"
)

var released = flag.String("released", "", "earlier releases as `commit=binary`, oldest first, with spaces between them; make compat builds them")

const (
	firstRelease = "121883c"
	// secondRelease added the disk, slices, ESI, peers, profiles, and rules on headers.
	secondRelease = "f372773"
)

// release is the binary of a released commit.
type release struct{ commit, binary string }

// forReleases runs a test for the release since, and for each later one.
func forReleases(t *testing.T, since string, test func(*testing.T, release)) {
	if *released == "" {
		t.Skip("make compat runs this")
	}
	t.Parallel()
	for _, r := range releasesSince(t, since) {
		t.Run(r.commit, func(t *testing.T) {
			t.Parallel()
			test(t, r)
		})
	}
}

func releasesSince(t *testing.T, since string) (all []release) {
	t.Helper()
	for pair := range strings.FieldsSeq(*released) {
		commit, binary, _ := strings.Cut(pair, "=")
		if commit == since || len(all) > 0 {
			all = append(all, release{commit, binary})
		}
	}
	if len(all) == 0 {
		t.Fatalf("-released does not name %s", since)
	}
	return all
}

func (r release) start(o *origin, settings ...string) *larder {
	o.t.Helper()
	return startCommand(o.t, exec.Command(r.binary), environ(append([]string{"UPSTREAM=" + o.URL}, settings...)...))
}

// upgrade is a site that is moving from a release to this build.
type upgrade struct {
	releasedSite
	t             *testing.T
	release       release
	origin, other *origin // the upstreams that rules call MAIN and OTHER
	shared        []string
	clock         string // a setting for this build, or empty
	// bodies are the latest answers to the site's requests, by host.
	bodies map[string][]string
}

// forUpgrades runs a test for each release from since on, with each site that the release can serve.
func forUpgrades(t *testing.T, since string, test func(*testing.T, *upgrade)) {
	forReleases(t, since, func(t *testing.T, r release) {
		for _, site := range releasedSites {
			if slices.Contains(releasesSince(t, site.since), r) {
				t.Run(site.name, func(t *testing.T) {
					t.Parallel()
					test(t, newUpgrade(t, r, site))
				})
			}
		}
	})
}

func newUpgrade(t *testing.T, r release, site releasedSite) *upgrade {
	u := &upgrade{
		releasedSite: site, t: t, release: r, bodies: map[string][]string{},
		origin: newOrigin(t, releasedPages("main")), other: newOrigin(t, releasedPages("other")),
	}
	u.shared = slices.Concat(patient, site.settings)
	if site.shortLived {
		u.clock = stoppedClock()
	}
	if site.rules != "" {
		upstreams := strings.NewReplacer("MAIN", u.origin.URL, "OTHER", u.other.URL)
		u.shared = append(u.shared, rules(t, upstreams.Replace(site.rules)))
	}
	return u
}

// releasedPages never answers twice with the same body. The last segment of the path
// chooses the kind of response.
func releasedPages(application string) func(*call) {
	return func(c *call) {
		body := fmt.Sprint(application, " ", c.URL.Path, " v", c.n)
		fields, caching := []string{asHTML, "Vary: X-Theme", "Surrogate-Key: all " + c.Host}, "public, max-age=600"
		switch path.Base(c.URL.Path) {
		case "large":
			body += noise(300 << 10)
		case "assembled":
			body, fields = body+include("/fragment"), append(fields, hasESI)
		case "silent":
			caching = "public"
		case "private":
			caching = "private"
		case "sets-cookie":
			fields = append(fields, "Set-Cookie: seen=1")
		}
		c.reply(200, body, append(fields, "Cache-Control: "+caching)...)
	}
}

func (u *upgrade) startReleased(settings ...string) *larder {
	u.t.Helper()
	return u.release.start(u.origin, slices.Concat(u.shared, settings)...)
}

func (u *upgrade) startCurrent(settings ...string) *larder {
	u.t.Helper()
	return start(u.t, u.origin.URL, slices.Concat(u.shared, settings, []string{u.clock})...)
}

func (r releasedRequest) send(l *larder, host string, fields ...string) *answer {
	method := "GET"
	if r.body != "" {
		method = "POST"
	}
	return l.do(method, r.target, r.body, slices.Concat(r.fields, fields, []string{"Host: " + host})...)
}

// expectMisses sends each of the site's requests to a host. Each must get a new response.
func (u *upgrade) expectMisses(l *larder, host string) {
	u.t.Helper()
	earlier := u.bodies[host]
	u.bodies[host] = nil
	for _, r := range u.requests {
		a := r.send(l, host)
		equal(u.t, "the answer to "+r.describe(host), outcomeOf(a), "200 MISS")
		equal(u.t, "an earlier body has come back for "+r.describe(host), slices.Contains(earlier, a.body), false)
		u.bodies[host] = append(u.bodies[host], a.body)
	}
}

// expectHits sends the requests again. Each must get its own response, and reach no origin.
func (u *upgrade) expectHits(l *larder, host string) {
	u.t.Helper()
	before := u.origin.requests() + u.other.requests()
	for i, r := range u.requests {
		a := r.send(l, host)
		equal(u.t, "the answer to "+r.describe(host), outcomeOf(a), "200 HIT")
		equal(u.t, "the body for "+r.describe(host), a.body, u.bodies[host][i])
	}
	equal(u.t, "requests at the origins", u.origin.requests()+u.other.requests(), before)
}

// expectGone checks that nothing is held for a host. It fetches nothing, since a new
// response would hide an old one that is still stored.
func (u *upgrade) expectGone(l *larder, host string) {
	u.t.Helper()
	for _, r := range u.requests {
		equal(u.t, "the status of "+r.describe(host), r.send(l, host, "Cache-Control: only-if-cached").StatusCode, 504)
	}
}

func (r releasedRequest) describe(host string) string { return fmt.Sprint(host, r.target, r.fields) }

func outcomeOf(a *answer) string {
	a.t.Helper()
	must(a.t, a.err)
	return fmt.Sprint(a.StatusCode, " ", cmp.Or(a.Header.Get("X-Cache"), "without X-Cache"))
}
