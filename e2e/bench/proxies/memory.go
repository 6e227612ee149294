//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"
)

// memoryRows are the parts of the memory mode. Those about Larder alone add to one table.
var memoryRows = []struct {
	id  string
	run func(*bench, context.Context, *table) error
}{
	{"churn", (*bench).churnPeaks},
	{"slow", (*bench).slowReaders},
	{"idle", (*bench).idleMemory},
	{"entry", (*bench).entryOverhead},
	{"conns", (*bench).idleConnections},
}

var smallHit = objects{policy: "hit", body: "1k"}

func (b *bench) memory(ctx context.Context) error {
	t := table{{"Measure", "Result"}}
	defer func() { t.print("Larder's memory, on one core.") }()
	for _, row := range memoryRows {
		if !wanted(b.only, row.id) || row.id != "churn" && !slices.Contains(b.chosen, larder) {
			continue
		}
		progress("memory: %s", row.id)
		if err := row.run(b, ctx, &t); err != nil {
			return fmt.Errorf("%s: %w", row.id, err)
		}
	}
	return nil
}

func (b *bench) budgeted() setup { return setup{cpus: b.proxyCore, budgetMiB: budgetMiB} }

func (b *bench) churnPeaks(ctx context.Context, _ *table) error {
	t := table{{"Proxy", "Requests", "Traffic / budget", "Peak RSS", "Peak / budget", "Failed"}}
	for _, which := range b.chosen {
		if which == nginx { // its cache is files, which RSS does not show
			continue
		}
		err := b.with(ctx, which, b.budgeted(), func(p *proxy) error {
			s, err := b.measure(ctx, p, load{pattern: "churn", prefix: "/hit/", cpus: b.loadCore, duration: b.churn})
			if err != nil {
				return err
			}
			if s.fetches < s.Requests-s.failed() {
				return fmt.Errorf("only %d of %d new URLs reached the origin", s.fetches, s.Requests)
			}
			memory, err := p.resident()
			if s.Bytes < budgetMiB*mib {
				return errors.New("too little traffic to fill the cache: raise -churn")
			}
			t.add(p.label, strconv.FormatInt(s.Requests, 10), fixed(1, float64(s.Bytes)/(budgetMiB*mib))+"×",
				inMiB(memory.peak), fixed(2, memory.peak/(budgetMiB*mib))+"×", strconv.FormatInt(s.failed(), 10))
			return err
		})
		if err != nil {
			return err
		}
	}
	t.print(fmt.Sprintf("%s of never-repeating URLs (1 KiB, one in ten 16 KiB, one in 200 256 KiB) at a budget of %d MiB, on one core.", b.churn, budgetMiB))
	return nil
}

// settled is the RSS after a moment with no traffic.
func (p *proxy) settled(ctx context.Context) (float64, error) {
	if err := pause(ctx, 2*time.Second); err != nil {
		return 0, err
	}
	memory, err := p.resident()
	return memory.now, err
}

// atRest is the RSS of a proxy that has served one request.
func (b *bench) atRest(ctx context.Context, p *proxy) (float64, error) {
	if err := b.load(ctx, p, smallHit, 0, 1); err != nil {
		return 0, err
	}
	return p.settled(ctx)
}

func (b *bench) idleMemory(ctx context.Context, t *table) error {
	return b.with(ctx, larder, b.budgeted(), func(p *proxy) error {
		rss, err := b.atRest(ctx, p)
		if err == nil {
			t.add("Idle RSS", inMiB(rss))
		}
		return err
	})
}

func (b *bench) idleConnections(ctx context.Context, t *table) error {
	const count = 10_000
	return b.with(ctx, larder, b.budgeted(), func(p *proxy) error {
		before, err := b.atRest(ctx, p)
		if err != nil {
			return err
		}
		for i := range count {
			c, err := dial(ctx, p.addr)
			if err != nil {
				return fmt.Errorf("connection %d of %d (see ulimit -Hn): %w", i+1, count, err)
			}
			defer c.Close()
			if err := c.get(smallHit, 0, b.origin.bodies[smallHit.body]); err != nil {
				return err
			}
		}
		after, rssErr := p.settled(ctx)
		s, statsErr := p.stats(ctx)
		if err := errors.Join(rssErr, statsErr); err != nil {
			return err
		}
		if s.Connections < count {
			return fmt.Errorf("only %d of %d connections stayed open", s.Connections, count)
		}
		t.add("RSS per idle connection, at 10,000", fixed(1, (after-before)/count/kib)+" KiB")
		return nil
	})
}

func (b *bench) entryOverhead(ctx context.Context, t *table) error {
	for _, kind := range []struct {
		title string
		objects
	}{
		{"Overhead per entry", smallHit},
		{"Overhead per entry with `Vary: Accept-Encoding`", objects{"vary", "1k", []string{"Accept-Encoding: gzip, deflate, br, zstd"}}},
	} {
		err := b.with(ctx, larder, setup{cpus: b.proxyCore, budgetMiB: roomyMiB, pprof: true}, func(p *proxy) error {
			heap, heapErr := b.memoryPerEntry(ctx, p, kind.objects)
			payload, payloadErr := b.payload(ctx, kind.objects)
			if err := errors.Join(heapErr, payloadErr); err != nil {
				return err
			}
			overhead := heap - float64(payload)
			t.add(kind.title, fmt.Sprintf("%.0f bytes of live memory beyond %d of key, headers and body", overhead, payload))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) memoryPerEntry(ctx context.Context, p *proxy, o objects) (float64, error) {
	const count = 100_000
	before, err := p.liveMemory(ctx)
	if err != nil {
		return 0, err
	}
	if err := b.load(ctx, p, o, 0, count); err != nil {
		return 0, err
	}
	after, heapErr := p.liveMemory(ctx)
	s, statsErr := p.stats(ctx)
	if err := errors.Join(heapErr, statsErr); err != nil {
		return 0, err
	}
	if s.Entries != count {
		return 0, fmt.Errorf("%d responses left %d entries", count, s.Entries)
	}
	return float64(after-before) / count, nil
}

// payload is the bytes that any cache has to keep for an object: its URL, and
// the origin's status line, end-to-end fields and body.
func (b *bench) payload(ctx context.Context, o objects) (int, error) {
	c, err := dial(ctx, b.origin.addr)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	res, err := c.ask(o, 0)
	if err != nil {
		return 0, err
	}
	res.Header.Del("Connection")
	size := len("http://"+host+o.path(0)) + len(res.Proto+" "+res.Status+"\r\n") + int(res.ContentLength)
	for name, values := range res.Header {
		for _, value := range values {
			size += len(name + ": " + value + "\r\n")
		}
	}
	return size, nil
}
