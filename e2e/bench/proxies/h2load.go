//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
)

// Together these keep twice as many requests under way as wrk does.
const h2Connections, h2Streams = 16, 8

// h2load is wrk with the pattern "one", for HTTP/2. It is for 304s too, since wrk waits
// for the content that HAProxy's gives the length of.
func (b *bench) h2load(ctx context.Context, p *proxy, l load) (tally, error) {
	log := filepath.Join(b.dir, "h2load.log")
	defer remove(log)
	site, protocol, status := "https://"+p.secureAddr, "h2", "200"
	args := []string{"-c", strconv.Itoa(h2Connections), "-m", strconv.Itoa(h2Streams)}
	if l.way == validating {
		site, protocol, status = "http://"+p.addr, "http/1.1", "304"
		args = []string{"-c", strconv.Itoa(connections), "--h1"}
	}
	for _, header := range append([]string{":authority: " + host}, l.headers...) {
		args = append(args, "-H", header)
	}
	args = append(args, "-D", fmt.Sprintf("%.0f", l.duration.Seconds()), "--log-file", log, site+l.prefix+"0000000000")
	out, err := b.pinned(ctx, l.cpus, b.tools["h2load"], args...).CombinedOutput()
	if err != nil {
		return tally{}, fmt.Errorf("h2load: %w: %s", err, out)
	}
	lines, err := os.ReadFile(log)
	if err != nil {
		return tally{}, err
	}
	t, err := parseH2load(out, lines, protocol, status)
	t.Micros = l.duration.Microseconds()
	return t, err
}

var (
	h2Failed = regexp.MustCompile(`(\d+) failed`)
	h2Data   = regexp.MustCompile(`\((\d+)\) data`)
)

// parseH2load reads the summary, and the log with a start, a status and a time on each line.
func parseH2load(summary, log []byte, protocol, status string) (t tally, err error) {
	var dataErr error
	t.Socket, err = findNumber(h2Failed, summary)
	t.Bytes, dataErr = findNumber(h2Data, summary)
	if err := errors.Join(err, dataErr); err != nil {
		return t, err
	}
	var times []int64
	for line := range bytes.Lines(log) {
		fields := bytes.Fields(line)
		if len(fields) < 3 {
			return t, fmt.Errorf("h2load logged %q", line)
		}
		if string(fields[1]) != status {
			t.Status++
		}
		micros, _ := strconv.ParseInt(string(fields[2]), 10, 64)
		times = append(times, micros)
	}
	if len(times) == 0 || !bytes.Contains(summary, []byte("Application protocol: "+protocol+"\n")) {
		return t, fmt.Errorf("h2load completed no request over %s: %s", protocol, summary)
	}
	slices.Sort(times)
	t.Requests, t.P99 = int64(len(times)), times[len(times)*99/100]
	return t, nil
}
