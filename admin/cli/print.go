package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/larder-cache/larder/proxy"
)

// printer writes the JSON of an answer as text for people.
type printer func(out io.Writer, body []byte) error

// printers holds the printer of each subcommand.
var printers = map[string]printer{
	"stats":   asTable(printStats),
	"advise":  asTable(printAdvice),
	"purge":   asTable(printPurge),
	"explain": asTable(printExplanation),
	"health":  asTable(printStatus),
	"drain":   asTable(printStatus),
}

// asTable returns a printer that decodes an answer of type T, and has fill make its rows.
func asTable[T any](fill func(*table, T)) printer {
	return func(out io.Writer, body []byte) error {
		var decoded T
		if err := json.Unmarshal(body, &decoded); err != nil {
			return fmt.Errorf("cannot read the answer: %w", err)
		}
		t := &table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
		fill(t, decoded)
		return t.w.Flush()
	}
}

func size(n int64) string    { return humanize.IBytes(uint64(n)) }
func seconds(n int64) string { return (time.Duration(n) * time.Second).String() }

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func printStatus(t *table, health struct{ Status string }) { t.row(health.Status) }

func printStats(t *table, s proxy.Stats) {
	t.row("Offload", percent(s.OffloadRatio)+" of all requests")
	t.row("Hit ratio", percent(s.HitRatio)+", passes aside")
	t.row("Hits", humanize.Comma(s.Hits))
	t.row("Misses", humanize.Comma(s.Misses))
	t.row("Collapsed", humanize.Comma(s.Collapsed))
	t.row("Stale", humanize.Comma(s.Stale))
	t.row("Negative hits", humanize.Comma(s.NegativeHits))
	t.row("Passes", humanize.Comma(s.Passes))
	t.row("Bytes saved", size(s.BytesSaved))
	t.row("Entries", humanize.Comma(s.Entries))
	t.row("Memory", size(s.Bytes+s.InFlightBytes)+" of "+size(s.BudgetBytes))
	if d := s.Disk; d != nil {
		t.row("Disk", fmt.Sprintf("%s, %s of %s, %d responses, %d slices, %d errors", d.State, size(d.Bytes), size(d.SizeBytes), d.Entries, d.Slices, d.Errors))
	}
	t.row("Removed", fmt.Sprintf("%d evicted, %d expired, %d purged", s.Evictions, s.Expirations, s.Purged))
	u := s.Upstream
	t.row("Upstream", fmt.Sprintf("%d requests, %d errors", u.Requests, u.Errors))
	t.row("Upstream latency", fmt.Sprintf("p50 %.1f ms, p90 %.1f ms, p99 %.1f ms", u.LatencyP50, u.LatencyP90, u.LatencyP99))
	if u.LastError != "" {
		t.row("Last error", u.LastError+", "+seconds(u.LastErrorAgeSeconds)+" ago")
	}
	t.row("Uptime", seconds(s.UptimeSeconds))
	if s.Draining {
		t.row("Draining", "yes")
	}
	if f := s.Fleet; f != nil {
		state := "disconnected"
		if f.Connected {
			state = "connected"
		}
		t.row("Fleet", fmt.Sprintf("%s as %s, purge lag %.1f ms, %d errors", state, f.Replica, f.PurgeLag, f.Errors))
		t.row("Shared tier", fmt.Sprintf("%d hits, %d misses", f.SharedHits, f.SharedMisses))
		t.list("Members", f.Members)
		if f.Missing > 0 {
			t.row("Missing peers", humanize.Comma(int64(f.Missing)))
		}
	}
	printReasons(t, s.NotCached)
}

func printReasons(t *table, reasons map[string]proxy.ReasonStats) {
	if len(reasons) == 0 {
		return
	}
	t.row()
	t.row("NOT CACHED", "COUNT", "RECENT PATHS")
	for _, name := range slices.SortedFunc(maps.Keys(reasons), func(a, b string) int {
		return cmp.Or(cmp.Compare(reasons[b].Count, reasons[a].Count), cmp.Compare(a, b))
	}) {
		t.row(name, humanize.Comma(reasons[name].Count), strings.Join(reasons[name].Paths, " "))
	}
}

func printPurge(t *table, result proxy.PurgeResult) {
	t.row("Purged", humanize.Comma(int64(result.Purged)))
	if f := result.Fleet; f != nil {
		state := "not published"
		if f.Published {
			state = "published"
		}
		t.row("Fleet", state)
		t.list("Confirmed", f.Confirmed)
		t.list("Unconfirmed", f.Unconfirmed)
	}
}

func whereKept(v proxy.Entry) string {
	switch {
	case v.DiskOnly:
		return "on the disk"
	case v.SliceBytes != nil:
		return "in slices, of which memory has " + size(*v.SliceBytes)
	}
	return size(v.Bytes) + " in all"
}

func printExplanation(t *table, e proxy.Explanation) {
	t.row(e.Summary)
	for _, v := range e.Variants {
		t.row()
		t.row("Key", v.Key)
		if v.Vary != "" {
			t.row("Variant", v.Vary+": "+v.Variant)
		}
		t.row("Status", fmt.Sprintf("%d, %s", v.Status, v.State))
		t.row("Age", seconds(v.AgeSeconds))
		t.row("Time left", seconds(v.TTLSeconds)+" by "+v.TTLSource)
		t.row("Size", size(int64(v.BodyBytes))+" of body, "+whereKept(v))
		t.list("Tags", v.Tags)
	}
	for _, u := range e.Unstored {
		t.row()
		t.row("Key", u.Key)
		t.row("Not stored", u.Reason+", "+seconds(u.AgeSeconds)+" ago")
		t.row("Remedy", u.Remedy)
	}
	for _, f := range e.UpstreamFaults {
		t.row()
		t.row("Upstream", f.Address)
		t.row("Failed", f.Cause+", "+seconds(f.AgeSeconds)+" ago")
		t.row("Error", f.Error)
		t.row("Remedy", f.Remedy)
	}
}
