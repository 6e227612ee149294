package disk

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// volume is the directory from its opening until a failure.
type volume struct {
	*Disk
	limit   int64 // the size that the volume was opened with
	salt    uint64
	label   string
	memory  atomic.Int64
	voided  chan struct{} // closed once Disk.outOfStep says what has become of a failure
	history *history      // what the journal said at the opening; nil once the volume is loaded
	reads   chan struct{} // one for each read that waits for the device

	mu sync.Mutex // guards the fields below, and those of the segments
	// progress tells those who wait for the disk that it has done something, and work tells
	// the volume's own goroutines that there is something to do.
	progress, work sync.Cond

	size       int64 // bytes that the files may take: the limit, or less on a full file system
	index      index
	segments   []*segment // oldest first; only the last may be open
	nextNumber uint64
	varies     []string          // every Vary in the index, which entries refer to by its place
	varyPlaces map[string]uint16 // the inverse of varies
	purges     []*pendingPurge
	purgeBytes int64           // about the memory of the purges
	postponed  map[string]bool // the purges' stored forms, kept during the loading to skip repeats
	serial     uint64          // of the latest pending purge
	queue      queue
	journal    journal
	admission  admission

	responses, slices int64 // the records of each kind that have not been removed
	bytes, liveBytes  int64 // of the segments, and of those records
	bytesRead         int64 // all that has been read for clients; see entry.readIn
	bytesCached       int64 // read since the page cache was last dropped

	inherited bool // it has segments from an earlier process
	loaded    bool
	slowUntil time.Time
	closing   bool
	failure   error
	cancel    context.CancelFunc // ends run
}

// maxReads bounds the threads that wait for the device.
const maxReads = 64

func (d *Disk) newVolume(size int64) *volume {
	v := &volume{
		Disk: d, limit: size, size: size, index: newIndex(),
		voided: make(chan struct{}), reads: make(chan struct{}, maxReads),
		postponed: map[string]bool{}, varies: []string{""}, varyPlaces: map[string]uint16{"": 0},
	}
	v.progress.L, v.work.L = &v.mu, &v.mu
	return v
}

// run does the volume's work until life ends or it fails, and returns the failure.
func (v *volume) run(life context.Context) error {
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	v.update(func() { v.cancel = cancel })
	var workers, journalWriter sync.WaitGroup
	start := func(group *sync.WaitGroup, work func() error) {
		group.Go(func() {
			if err := work(); err != nil && !errors.Is(err, context.Canceled) {
				v.fail(err)
			}
		})
	}
	start(&journalWriter, v.writeJournal)
	start(&workers, v.write)
	start(&workers, func() error {
		if err := v.load(ctx); err != nil {
			return err
		}
		v.opts.OnReady()
		return v.sweepWhenDue(ctx)
	})
	for tick := time.Tick(time.Second); ctx.Err() == nil; {
		select {
		case <-tick:
			v.update(v.everySecond)
		case <-ctx.Done():
		}
	}
	v.update(func() { v.closing = true })
	workers.Wait()
	v.update(func() { v.journal.ending, v.journal.due = true, true })
	journalWriter.Wait()

	v.mu.Lock()
	defer v.mu.Unlock()
	for _, s := range v.segments {
		v.release(s)
	}
	if v.failure == nil {
		_ = v.journal.file.Close()
	}
	return v.failure
}

// fail ends the volume's run.
func (v *volume) fail(err error) {
	v.update(func() { v.failure = cmp.Or(v.failure, err) })
	v.cancel()
}

// everySecond asks for a sync, and evicts the oldest segments while all in them has expired.
func (v *volume) everySecond() {
	v.queue.syncDue, v.journal.due = true, true
	for now := v.opts.Now().Unix(); v.usable() && v.oldestIsSealed() && v.segments[0].until < now; {
		v.dropOldest()
	}
}

// update makes a change that anybody may be waiting for.
func (v *volume) update(change func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	change()
	v.progress.Broadcast()
	v.work.Broadcast()
}

// await waits for a condition, but not beyond a time or a failure. The caller holds v.mu.
func (v *volume) await(most time.Duration, done func() bool) bool {
	if done() {
		return true
	}
	late := false
	defer time.AfterFunc(most, func() { v.update(func() { late = true }) }).Stop()
	for !done() && !late && v.failure == nil {
		v.progress.Wait()
	}
	return done()
}

func (v *volume) slow() bool { return !v.slowUntil.IsZero() && time.Now().Before(v.slowUntil) }

// noteSlow leaves the disk out of requests for a while. The caller holds v.mu.
func (v *volume) noteSlow() {
	if v.failure != nil {
		return
	}
	if !v.slow() {
		v.errors.Add(1)
		v.opts.Log.Warn("the disk is slow; serving from memory", "waited_ms", timeout)
	}
	v.slowUntil = time.Now().Add(backOff)
}

func (v *volume) usable() bool { return v.loaded && v.failure == nil && !v.closing && !v.slow() }

// lock returns the volume, locked, if records can be read and added.
func (d *Disk) lock() *volume {
	v := d.volume.Load()
	if v == nil {
		return nil
	}
	v.mu.Lock()
	if !v.usable() {
		v.mu.Unlock()
		return nil
	}
	return v
}

func (v *volume) stats() Stats {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := Stats{State: "ready", Entries: v.responses, Slices: v.slices, Bytes: v.bytes + v.journal.size, SizeBytes: v.size, IndexBytes: v.memory.Load()}
	s.QueuedBytes = v.queue.bytes
	if !v.loaded {
		s.State = "loading"
	} else if v.slow() {
		s.State = "slow"
	}
	return s
}
