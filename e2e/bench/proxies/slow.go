//go:build linux

package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	readers     = 500
	finishEvery = 10 // reading every body to its end would move 10 GiB
	sip         = 16 * kib
	sipInterval = 100 * time.Millisecond
	slowPhase   = 4 * time.Second
)

func (b *bench) slowReaders(ctx context.Context, t *table) error {
	for _, state := range []string{"empty", "full"} {
		err := b.with(ctx, larder, b.budgeted(), func(p *proxy) error {
			if state == "full" {
				if _, err := b.fillUp(ctx, p, objects{policy: "hit", body: "16k"}); err != nil {
					return err
				}
			}
			if err := p.resetPeak(); err != nil {
				return err
			}
			if err := b.readSlowly(ctx, p); err != nil {
				return err
			}
			memory, err := p.resident()
			if err != nil {
				return err
			}
			t.add(fmt.Sprintf("Peak RSS, %d distinct 20 MiB misses to slow readers, %s cache", readers, state),
				fmt.Sprintf("%s, %.2f× the budget", inMiB(memory.peak), memory.peak/(budgetMiB*mib)))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// readSlowly has all readers sip at once for slowPhase. Some then read to the
// end at full speed, and the others keep sipping until those are done.
func (b *bench) readSlowly(ctx context.Context, p *proxy) error {
	o := objects{policy: "hit", body: "20m"}
	var answered, finished sync.WaitGroup
	hurry, hangUp := make(chan struct{}), make(chan struct{})
	group, ctx := errgroup.WithContext(ctx)
	for key := range readers {
		r := slowReader{key: key, until: hangUp, answered: sync.OnceFunc(answered.Done)}
		answered.Add(1)
		if key%finishEvery == 0 {
			r.until, r.finish = hurry, true
			finished.Add(1)
		}
		group.Go(func() error {
			defer r.answered()
			if r.finish {
				defer finished.Done()
			}
			if err := r.read(ctx, p.addr, o, b.origin.bodies[o.body]); err != nil {
				return fmt.Errorf("GET %s: %w", o.path(key), err)
			}
			return nil
		})
	}
	answered.Wait()
	_ = pause(ctx, slowPhase) // the readers report a cancellation
	close(hurry)
	finished.Wait()
	close(hangUp)
	return group.Wait()
}

type slowReader struct {
	key      int
	until    <-chan struct{} // ends the sipping
	finish   bool            // then read the rest, rather than hang up
	answered func()
}

func (r slowReader) read(ctx context.Context, addr string, o objects, want []byte) error {
	c, err := dial(ctx, addr)
	if err != nil {
		return err
	}
	defer c.Close()
	res, err := c.ask(o, r.key)
	if err != nil {
		return err
	}
	r.answered()
	for ; len(want) > sip; want = want[sip:] {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.until:
			if !r.finish {
				return nil
			}
		case <-time.After(sipInterval):
		}
		if err := c.expect(res.Body, want[:sip]); err != nil {
			return err
		}
	}
	return c.expectRest(res.Body, want)
}
