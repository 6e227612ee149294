package e2e

import (
	"fmt"
	"html"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// The crowd that docs/applications.md describes.
const (
	crowdVisitors = 100
	crowdViews    = 5 // of each visitor
)

// hitTally counts requests for one kind of resource.
type hitTally struct {
	requests, hits int
	resources      map[string]bool
}

func (h *hitTally) add(resource string, a *answer) {
	a.t.Helper()
	equal(a.t, "status of "+resource, a.StatusCode, 200)
	h.resources[resource] = true
	h.requests++
	if outcome := a.Header.Get("X-Cache"); outcome == "HIT" || outcome == "STALE" {
		h.hits++
	}
}

// expectMostHits demands nine tenths of the possible hits: all requests but the first
// for each resource.
func (h *hitTally) expectMostHits(t *testing.T, kind string) {
	t.Helper()
	possible := h.requests - len(h.resources)
	t.Logf("%s: %d of %d possible hits (%.1f%%); %d requests for %d resources",
		kind, h.hits, possible, 100*float64(h.hits)/float64(possible), h.requests, len(h.resources))
	if possible == 0 || h.hits*10 < possible*9 {
		t.Errorf("too few hits for %s", kind)
	}
}

var assetTag = regexp.MustCompile(`<(?:script|img|link[^>]* rel=["']stylesheet["'])[^>]* (?:src|href)=["']([^"']+)`)

// assetsOf lists the scripts, styles and images that a page loads from its own site.
func assetsOf(page *answer) (assets []string) {
	for _, match := range assetTag.FindAllStringSubmatch(page.body, -1) {
		if to, err := page.Request.URL.Parse(html.UnescapeString(match[1])); err == nil && to.Host == page.Request.URL.Host {
			assets = append(assets, to.RequestURI())
		}
	}
	return assets
}

// withClickID returns a page's target as an advertisement or a newsletter links to it.
func withClickID(page string, random *rand.Rand) string {
	links := []string{"gclid=%x&gad_source=1", "fbclid=%x", "msclkid=%x", "utm_source=mail&utm_campaign=%x", "srsltid=%x"}
	separator := "?"
	if strings.Contains(page, "?") {
		separator = "&"
	}
	return page + separator + fmt.Sprintf(links[random.IntN(len(links))], random.Uint64())
}

// sendCrowd has visitors arrive by tracked links, view pages and load each asset once.
// pages maps each target to a text that it must show.
func sendCrowd(t *testing.T, l *larder, pages map[string]string) {
	t.Helper()
	targets, random := slices.Sorted(maps.Keys(pages)), rand.New(rand.NewPCG(1, 2))
	views, assets := hitTally{resources: map[string]bool{}}, hitTally{resources: map[string]bool{}}
	for range crowdVisitors {
		v, loaded := newVisitor(t, l, random.Uint64()), map[string]bool{}
		for view := range crowdViews {
			target := targets[random.IntN(len(targets))]
			link := target
			if view == 0 {
				link = withClickID(target, random)
			}
			page := v.get(link).shows(pages[target])
			views.add(target, page)
			for _, asset := range assetsOf(page) {
				if !loaded[asset] {
					loaded[asset] = true
					assets.add(asset, v.get(asset))
				}
			}
			if t.Failed() {
				t.FailNow()
			}
		}
	}
	views.expectMostHits(t, "pages")
	assets.expectMostHits(t, "assets")
}
