//go:build linux

package main

import (
	"strings"
	"testing"
	"time"
)

func TestParseTally(t *testing.T) {
	const head = "Running 3s test @ http://127.0.0.1:8080/hit/1k/\nRequests/sec:  300.00\n"
	got, err := parseTally([]byte(head + `result {"requests":900,"bytes":5000000000,"micros":3000000,"p99":2500,"socket":1,"status":2,"timeout":4}` + "\n"))
	if want := (tally{900, 5_000_000_000, 3_000_000, 2500, 1, 2, 4}); err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for _, out := range []string{head, head + "result {", head + `result {"requests":0}`} {
		if _, err := parseTally([]byte(out)); err == nil {
			t.Errorf("no error for %q", out)
		}
	}
}

func TestParseH2load(t *testing.T) {
	const summary = "Application protocol: h2\nrequests: 3 total, 3 done, 2 succeeded, 1 failed, 0 errored\ntraffic: 4KB (4000) total, 1KB (900) headers, 3KB (3072) data\n"
	log := []byte("1\t200\t70\n2\t502\t90\n3\t200\t80\n")
	if got, err := parseH2load([]byte(summary), log, "h2", "200"); err != nil || got != (tally{Requests: 3, Bytes: 3072, P99: 90, Socket: 1, Status: 1}) {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := parseH2load([]byte(strings.Replace(summary, "h2", "http/1.1", 1)), log, "h2", "200"); err == nil {
		t.Error("no error for a run over HTTP/1.1")
	}
}

func TestFindNumber(t *testing.T) {
	status := []byte("Active connections: 1 \nserver accepts handled requests\n 7 7 4321 \nReading: 0 Writing: 1 Waiting: 0 \n")
	if n, err := findNumber(statusRequests, status); n != 4321 || err != nil {
		t.Errorf("requests: got %d, %v", n, err)
	}
	if n, err := findNumber(heapAlloc, []byte("# Alloc = 1\n# HeapAlloc = 98765\n# HeapSys = 2\n")); n != 98765 || err != nil {
		t.Errorf("heap: got %d, %v", n, err)
	}
	if _, err := findNumber(heapAlloc, status); err == nil {
		t.Error("no error for a page without the number")
	}
}

// costing returns runs that each took so many microseconds a request.
func costing(micros ...time.Duration) (s series) {
	for _, m := range micros {
		s = append(s, sample{tally: tally{Requests: 1_000_000}, cpu: m * time.Second})
	}
	return s
}

func TestRatioPairsRounds(t *testing.T) {
	ours := &entrant{proxy: &proxy{product: larder}, runs: costing(10, 20, 40)}
	o := outcome{work: speedRows[0], entrants: []*entrant{ours}}
	// The rounds give 3, 1 and 2. The ratio of the medians would be 1.5.
	if got := o.against(&entrant{proxy: &proxy{product: nginx}, runs: costing(30, 20, 80)}); got != "2.00× (1.00–3.00)" {
		t.Errorf("got %q", got)
	}
	if got := median([]float64{9, 1, 4, 2}); got != 3 {
		t.Errorf("median of an even number: got %v, want 3", got)
	}
}

func TestVerify(t *testing.T) {
	good := tally{Requests: 1000, Bytes: 1_300_000}
	for _, c := range []struct {
		sample
		hits bool
		want string
	}{
		{sample{tally: good}, true, ""},
		{sample{tally: good, fetches: 1040}, false, ""},
		{sample{tally: good, fetches: 1}, true, "should be hits"},
		{sample{tally: good, fetches: 999}, false, "only 999 of 1000"},
		{sample{tally: tally{Requests: 1000, Bytes: 900_000}}, true, "does not fit"},
		{sample{tally: tally{Requests: 1000, Bytes: 1_300_000, Status: 3}}, true, "3 error statuses"},
	} {
		err := c.verify(work{objects: objects{policy: map[bool]string{true: "hit", false: "pass"}[c.hits]}}, kib)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.sample, err, c.want)
		}
	}
}
