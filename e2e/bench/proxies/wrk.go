//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const connections = 64

// load is one run of wrk or h2load. See conf/load.lua for the patterns.
type load struct {
	pattern, prefix, cpus string
	headers               []string
	keys, seed            int
	duration              time.Duration
	way                   way
}

// tally is what wrk saw. Times are in microseconds.
type tally struct {
	Requests, Bytes, Micros, P99 int64
	Socket, Status, Timeout      int64 // errors
}

func (t tally) failed() int64 { return t.Socket + t.Status + t.Timeout }

func parseTally(out []byte) (t tally, err error) {
	_, line, found := bytes.Cut(out, []byte("\nresult "))
	if !found {
		return t, fmt.Errorf("wrk printed no result: %s", out)
	}
	if err := json.Unmarshal(line, &t); err != nil {
		return t, fmt.Errorf("reading wrk's result: %w", err)
	}
	if t.Requests == 0 {
		return t, errors.New("wrk completed no request")
	}
	return t, nil
}

// sample is a run of wrk with what it cost the proxy and the origin.
type sample struct {
	tally
	cpu     time.Duration
	fetches int64
}

func (s sample) cpuMicros() float64 { return s.cpu.Seconds() * 1e6 / float64(s.Requests) }
func (s sample) perSecond() float64 { return float64(s.Requests) * 1e6 / float64(s.Micros) }
func (s sample) p99Millis() float64 { return float64(s.P99) / 1e3 }
func (s sample) busy() float64      { return s.cpu.Seconds() * 1e6 / float64(s.Micros) }

// verify checks that a run did the work it is reported as.
func (s sample) verify(w work, bodySize int) error {
	const maxHead = kib
	size, hits := int64(bodySize), w.policy != "pass" && w.way != churning
	if w.way == validating {
		size = 0
	}
	switch {
	case s.failed() > 0:
		return fmt.Errorf("the load saw %d socket errors, %d error statuses and %d timeouts", s.Socket, s.Status, s.Timeout)
	// HAProxy loses the odd one of 100,000 keys. One miss in 5,000 moves no figure.
	case hits && s.fetches*5000 > s.Requests:
		return fmt.Errorf("%d of %d requests that should be hits reached the origin", s.fetches, s.Requests)
	case !hits && s.fetches < s.Requests:
		return fmt.Errorf("only %d of %d uncacheable or new requests reached the origin", s.fetches, s.Requests)
	case s.Bytes < s.Requests*size || s.Bytes > (s.Requests+2*connections)*(size+maxHead) && w.way != churning:
		return fmt.Errorf("responses took %d bytes on average, which does not fit a body of %d", s.Bytes/s.Requests, size)
	}
	return nil
}

// generate runs a load with the tool that it needs.
func (b *bench) generate(ctx context.Context, p *proxy, l load) (tally, error) {
	if l.way == overHTTP2 || l.way == validating {
		return b.h2load(ctx, p, l)
	}
	return b.wrk(ctx, p, l)
}

func (b *bench) wrk(ctx context.Context, p *proxy, l load) (tally, error) {
	args := []string{
		"-t", strconv.Itoa(strings.Count(l.cpus, ",") + 1), "-c", strconv.Itoa(connections),
		"-d", fmt.Sprintf("%.0fs", l.duration.Seconds()), "--timeout", "10s", "-s", b.script(), "-H", "Host: " + host,
	}
	for _, header := range l.headers {
		args = append(args, "-H", header)
	}
	site := "http://" + p.addr
	if l.way == overTLS {
		site = "https://" + p.secureAddr
	}
	args = append(args, site+l.prefix, "--", l.pattern, strconv.Itoa(l.keys), strconv.Itoa(l.seed))
	out, err := b.pinned(ctx, l.cpus, b.tools["wrk"], args...).CombinedOutput()
	if err != nil {
		return tally{}, fmt.Errorf("wrk: %w: %s", err, out)
	}
	return parseTally(out)
}

func (b *bench) measure(ctx context.Context, p *proxy, l load) (sample, error) {
	fetchesBefore, fetchesErr := b.origin.requests(ctx)
	cpuBefore, cpuErr := p.cpuTimes()
	if err := errors.Join(fetchesErr, cpuErr); err != nil {
		return sample{}, err
	}
	t, err := b.generate(ctx, p, l)
	if err != nil {
		return sample{}, err
	}
	cpu, cpuErr := p.cpuTimes()
	fetches, fetchesErr := b.origin.requests(ctx)
	return sample{t, cpu.since(cpuBefore), fetches - fetchesBefore}, errors.Join(cpuErr, fetchesErr)
}
