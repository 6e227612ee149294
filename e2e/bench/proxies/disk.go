//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	workingSet = 10 * budgetMiB * mib
	diskMiB    = 16 * budgetMiB
)

var diskRows = []work{
	{"disk-16k", "16 KiB", objects{"disk", "16k", nil}, workingSet / (16 * kib), kept},
	{"disk-1m", "1 MiB", objects{"disk", "1m", nil}, workingSet / mib, kept},
}

func (b *bench) disk(ctx context.Context) error {
	t := table{slices.Concat([]string{"Objects", "Proxy"}, costHeadings, []string{"Peak RSS", "Larder's ratio"})}
	for _, w := range diskRows {
		if !wanted(b.only, w.id) {
			continue
		}
		if err := b.compareOnDisk(ctx, w, &t); err != nil {
			return fmt.Errorf("%s: %w", w.id, err)
		}
	}
	t.print(fmt.Sprintf("Uniformly random hits in files of ten times Larder's budget of %d MiB, all in the page cache. %s", budgetMiB, b.method()))

	t = table{{"Measure", "Proxy", "Result"}}
	defer func() { t.print("The disk after a kill, and under large downloads.") }()
	if wanted(b.only, "kill") && slices.Contains(b.chosen, larder) {
		if err := b.recovery(ctx, &t); err != nil {
			return fmt.Errorf("kill: %w", err)
		}
	}
	if !wanted(b.only, "downloads") {
		return nil
	}
	return b.downloads(ctx, &t)
}

// withFiles returns those of the chosen proxies that keep a cache in files.
func (b *bench) withFiles() []*product {
	return slices.DeleteFunc(slices.Clone(b.chosen), func(p *product) bool { return p != larder && p != nginx })
}

func (b *bench) onDisk(p *product) setup {
	how := b.budgeted()
	how.disk = filepath.Join(b.dir, p.id()+"-cache")
	return how
}

func (b *bench) compareOnDisk(ctx context.Context, w work, t *table) error {
	progress("disk: %s", w.title)
	o := outcome{work: w}
	for _, which := range b.withFiles() {
		how := b.onDisk(which)
		defer remove(how.disk)
		p, err := b.start(ctx, which, how)
		if err != nil {
			return err
		}
		defer p.stop()
		for range 2 { // the second time, for what a disk that was behind has skipped
			if err := b.load(ctx, p, w.objects, 0, w.keys); err != nil {
				return p.blame(p.label, err)
			}
		}
		o.entrants = append(o.entrants, &entrant{proxy: p, keys: w.keys, profile: w.id})
	}
	syscall.Sync() // so that no run pays for the writing
	if err := b.alternate(ctx, o.entrants, w, b.loadCore); err != nil {
		return err
	}
	title := w.title
	for _, e := range o.entrants {
		memory, err := e.resident()
		if err != nil {
			return err
		}
		peak := inMiB(memory.peak)
		if e.product == larder {
			peak += ", " + fixed(2, memory.peak/(budgetMiB*mib)) + "× the budget"
		}
		t.add(slices.Concat([]string{title, e.label}, e.runs.costs(), []string{peak, o.against(e)})...)
		title = ""
	}
	return nil
}

// recovery measures the time from a start after kill -9 until the disk is in use.
func (b *bench) recovery(ctx context.Context, t *table) error {
	const count = 1_000_000
	progress("disk: loading %d objects", count)
	how, o := b.onDisk(larder), objects{policy: "disk", body: "1k"}
	defer remove(how.disk)
	err := b.with(ctx, larder, how, func(p *proxy) error {
		err := errors.Join(b.load(ctx, p, o, 0, count), pause(ctx, 2*time.Second), syscall.Kill(p.pid, syscall.SIGKILL))
		<-p.exited
		return err
	})
	err = errors.Join(err, forgetFiles(how.disk))
	if err != nil {
		return err
	}
	began := time.Now()
	return b.with(ctx, larder, how, func(p *proxy) (err error) {
		var s stats
		for s, err = p.stats(ctx); err == nil && s.Disk.State == "loading"; s, err = p.stats(ctx) {
			time.Sleep(10 * time.Millisecond)
		}
		took := time.Since(began)
		before, beforeErr := b.origin.requests(ctx)
		loadErr := errors.Join(b.load(ctx, p, o, 0, 10_000), b.load(ctx, p, o, count-10_000, count))
		after, afterErr := b.origin.requests(ctx)
		t.add("A million objects after a kill, with none in the page cache", p.label,
			fmt.Sprintf("%d in use after %.1f s; %d of the first and last 10,000 missed", s.Disk.Entries, took.Seconds(), after-before))
		return errors.Join(err, beforeErr, loadErr, afterErr)
	})
}

// forgetFiles drops the files of a directory from the page cache.
func forgetFiles(dir string) error {
	syscall.Sync()
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		f, openErr := os.Open(filepath.Join(dir, entry.Name()))
		if openErr != nil {
			return openErr
		}
		err = errors.Join(err, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
	}
	return err
}

func (b *bench) downloads(ctx context.Context, t *table) error {
	const size = 300_000_000
	o := objects{policy: "disk", body: "300m"}
	b.origin.bodies[o.body] = make([]byte, size)
	defer delete(b.origin.bodies, o.body)
	rand.Read(b.origin.bodies[o.body])
	if err := os.WriteFile(filepath.Join(b.dir, o.body), b.origin.bodies[o.body], 0o600); err != nil {
		return err
	}
	for key, atOnce := range []int{1, 4} {
		title := "Bytes from the origin for four downloads of 300 MB, " + strconv.Itoa(atOnce) + " at a time"
		for _, which := range b.withFiles() {
			how := b.onDisk(which)
			err := b.with(ctx, which, how, func(p *proxy) error {
				before, beforeErr := b.origin.bytesSent()
				var group errgroup.Group
				group.SetLimit(atOnce)
				for range 4 {
					group.Go(func() error { return b.load(ctx, p, o, key, key+1) })
				}
				err := group.Wait()
				after, afterErr := b.origin.bytesSent()
				t.add(title, p.label, fixed(2, float64(after-before)/size)+"× the file")
				return errors.Join(beforeErr, err, afterErr)
			})
			remove(how.disk)
			if err != nil {
				return err
			}
			title = ""
		}
	}
	return nil
}

// bytesSent is what the origin has written, by sendfile too.
func (o *origin) bytesSent() (sent uint64, err error) {
	var tree []procfs.Proc
	tree, err = o.tree()
	for _, proc := range tree {
		counts, ioErr := proc.IO()
		sent, err = sent+counts.WChar, errors.Join(err, ioErr)
	}
	return sent, err
}
