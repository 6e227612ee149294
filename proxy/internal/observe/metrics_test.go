package observe

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func exposition(c *Counters) []string {
	var out strings.Builder
	c.WriteMetrics(Exposition{&out})
	return strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
}

// samples returns the value of each series by its name and labels.
func samples(t *testing.T, c *Counters) map[string]float64 {
	t.Helper()
	values := map[string]float64{}
	for _, line := range exposition(c) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		series, text, _ := strings.Cut(line, " ")
		value, err := strconv.ParseFloat(text, 64)
		if _, repeated := values[series]; repeated || err != nil {
			t.Fatalf("%q is repeated or malformed", line)
		}
		values[series] = value
	}
	return values
}

func TestEachFamilyHasItsHelpAndTypeBeforeItsSamples(t *testing.T) {
	var families []string
	var family string
	lines := exposition(new(Counters))
	for i, line := range lines {
		if declared, ok := strings.CutPrefix(line, "# TYPE "); ok {
			families = append(families, declared)
			family, _, _ = strings.Cut(declared, " ")
			if !strings.HasPrefix(lines[i-1], "# HELP "+family+" ") {
				t.Errorf("%q follows %q", line, lines[i-1])
			}
		} else if !strings.HasPrefix(line, "# HELP ") && (family == "" || !strings.HasPrefix(line, family) || !strings.HasSuffix(line, " 0")) {
			t.Errorf("%q is not a zero of the family %q", line, family)
		}
	}
	want := []string{
		"larder_requests_total counter", "larder_request_duration_seconds histogram", "larder_responses_total counter", "larder_not_cached_total counter",
		"larder_response_bytes_total counter", "larder_upstream_duration_seconds histogram", "larder_upstream_errors_total counter",
		"larder_purges_total counter", "larder_purged_entries_total counter",
	}
	if !slices.Equal(families, want) {
		t.Errorf("got  %q\nwant %q", families, want)
	}
}

func TestMetricsReportWhatWasCounted(t *testing.T) {
	o := new(Counters)
	for _, result := range []engine.Result{{Outcome: vocab.Hit}, {Outcome: vocab.Hit}, {Outcome: vocab.Pass, Reason: vocab.SetCookie}} {
		r := o.NewRecord()
		follow(&r, result)
	}
	o.CountFetch(engine.FetchReport{Response: &message.Response{Status: 502}, Took: 2 * time.Minute}, time.Now)
	o.Invalidated()
	o.Purges.Add(3)
	o.Purged.Add(4)
	got := samples(t, o)
	for series, want := range map[string]float64{
		`requests_total{outcome="hit"}`:                              2,
		`requests_total{outcome="negative_hit"}`:                     0,
		`request_duration_seconds_bucket{outcome="hit",le="0.001"}`:  0,
		`request_duration_seconds_bucket{outcome="hit",le="0.0025"}`: 2,
		`request_duration_seconds_bucket{outcome="hit",le="+Inf"}`:   2,
		`request_duration_seconds_sum{outcome="hit"}`:                0.003,
		`request_duration_seconds_count{outcome="pass"}`:             1,
		`not_cached_total{reason="set-cookie"}`:                      1,
		`response_bytes_total{source="cache"}`:                       200,
		`upstream_duration_seconds_bucket{le="60"}`:                  0,
		`upstream_duration_seconds_bucket{le="+Inf"}`:                1,
		`upstream_duration_seconds_sum`:                              120,
		`upstream_errors_total{reason="upstream-error"}`:             1,
		`purges_total{source="unsafe_request"}`:                      1,
		`purges_total{source="operator"}`:                            3,
		`purged_entries_total`:                                       4,
	} {
		if value, ok := got["larder_"+series]; !ok || value != want {
			t.Errorf("%s is %v, present: %t; want %v", series, value, ok, want)
		}
	}
}

func TestSingle(t *testing.T) {
	var out strings.Builder
	Single(Exposition{&out}, "entries", "gauge", "Stored, 100% of them.", 7)
	if want := "# HELP larder_entries Stored, 100% of them.\n# TYPE larder_entries gauge\nlarder_entries 7\n"; out.String() != want {
		t.Errorf("got %q; want %q", &out, want)
	}
}
