package httpcache_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func TestBadOptions(t *testing.T) {
	for name, all := range map[string][]httpcache.Options{
		"Size": {{Size: -1}, {Size: 64}}, "DefaultTTL": {{DefaultTTL: -1}}, "MaxTTL": {{MaxTTL: -1}},
		"StaleWhileRevalidate": {{StaleWhileRevalidate: -1}}, "Timeout": {{Timeout: -1}},
		"DiskSize": {{DiskSize: 1 << 30}, {DiskDir: t.TempDir()}}, "DiskDir": {{DiskDir: "report_test.go", DiskSize: 1 << 30}},
	} {
		for _, opts := range all {
			if c, err := httpcache.New(opts); c != nil || err == nil || !strings.Contains(err.Error(), name) {
				t.Errorf("%+v: got %v, want an error about %s", opts, err, name)
			}
		}
	}
}

func TestStatsAndMetrics(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute))
		for range 4 {
			r.get("/")
		}
		r.send("POST", "/other")
		s := r.cache.Stats()
		if s.Bytes <= 0 {
			r.Errorf("%d bytes are stored", s.Bytes)
		}
		r.equal("the stats", fmt.Sprintf("%+v", s), fmt.Sprintf("%+v", httpcache.Stats{
			Hits: 3, Misses: 1, Passes: 1, HitRatio: 0.75, Fetches: 2, Entries: 1, Bytes: s.Bytes, BudgetBytes: 64 << 20,
			NotCached: map[string]int64{"method": 1},
		}))
		var metrics strings.Builder
		r.cache.WriteMetrics(&metrics)
		for _, line := range []string{`larder_requests_total{outcome="hit"} 3`, "larder_cache_entries 1", "# TYPE larder_cache_bytes gauge"} {
			if !strings.Contains(metrics.String(), "\n"+line+"\n") {
				r.Errorf("the metrics lack %s:\n%s", line, &metrics)
			}
		}
	})
}

func TestExplain(t *testing.T) {
	inForms(t, bothForms, func(r *rig) {
		r.serve(httpcache.Options{}, r.numbered(aMinute, "Vary: Theme", "Cache-Tag: news"))
		r.get("/a", "Theme: dark")
		r.clock.Add(10)
		e := r.explain(r.url + "/a")
		r.equal("the summary", []any{e.Cached, e.Summary}, "[true Stored, and fresh for another 50 s by max-age.]")
		key := r.url + map[bool]string{true: "/a transport=1", false: "/a handler=1"}[r.transport]
		r.equal("the entries", e.Entries, []httpcache.Entry{{
			Key: key, Variant: "theme=dark", Status: http.StatusOK, State: "fresh", Age: 10 * time.Second, TTL: 50 * time.Second, Tags: []string{"news"}, Length: 1,
		}})
		r.equal("another URL", r.explain("/b").Cached, false)
		r.equal("requests", r.cache.Stats().Hits+r.cache.Stats().Misses, 1)
		if _, err := r.cache.Explain("app.test/a"); err == nil {
			r.Error("a URL without a scheme is explained")
		}
	})
}

var ofTheProxy = regexp.MustCompile(`LARDER_|Larder|\brules?\b|key\.\w|/advice|as a path`)

func TestExplanationsSpeakOfOptionsAlone(t *testing.T) {
	for reason, remedy := range httpcache.Remedies() {
		if ofTheProxy.MatchString(remedy) {
			t.Errorf("%s: %s", reason, remedy)
		}
	}
	opts := httpcache.Options{Private: true, DefaultTTL: time.Minute, MaxTTL: time.Hour, DiskDir: t.TempDir(), DiskSize: 1 << 20}
	r := newRig(t, opts)
	do := r.direct(func(http.ResponseWriter, *http.Request) {})
	r.wants(do(r.request(t.Context(), "GET", "/handler?query")), "200 MISS")
	r.transport = true
	do = r.direct(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/capped" {
			setFields(w.Header(), "Cache-Control: max-age=99999")
		}
	})
	r.wants(do(r.request(t.Context(), "GET", "/default")), "200 MISS")
	r.wants(do(r.request(t.Context(), "GET", "/capped")), "200 MISS")
	for range 2 { // The second time they come from the disk.
		r.await("the disk to load", func() bool { return r.explain("/capped").Cached })
		for path, want := range map[string]string{
			"/default": "by Options.DefaultTTL.", "/capped": "by Options.MaxTTL.", "/handler?query": "by Options.DefaultTTL.", "/handler": "Nothing is stored",
		} {
			if summary := r.explain(path).Summary; !strings.Contains(summary, want) || ofTheProxy.MatchString(summary) {
				t.Errorf("%s: %s", path, summary)
			}
		}
		r.must(r.cache.Close())
		r.open(opts)
	}
}
