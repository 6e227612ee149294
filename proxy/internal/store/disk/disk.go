// Package disk is the second tier of the store: a log of records in segment files, of
// which the oldest is dropped whole, an index in memory, and a journal that makes removals
// last. It knows a record by its Summary, and leaves the rest of it to package store.
//
// Adding and removing change only the index and a queue, so they may be done under the
// store's lock. Sync then waits for the removals to be safe.
package disk

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// Options configure a Disk.
type Options struct {
	Files   dirfs.Files
	Size    int64  // bytes that the files may take together
	Label   string // of an empty directory: what its responses depend on beside their keys
	Adopt   Adopt  // decides on a directory that has a label already
	Discard bool   // start empty, because what the directory holds may be out of date

	MaxIndex int64 // bytes of memory for the index
	MaxQueue int64 // bytes of records that may wait to be written
	// HotBytes is about how much of the disk may be read between two reads of a record, for
	// the second to find it Hot.
	HotBytes int64
	// PageCache, if positive, is how much may be read before the kernel is told to forget it.
	PageCache int64

	// Token returns the fleet's name for the purges that have been carried out here.
	Token func() string
	// CatchUp returns a test of whether a record has been purged since a token.
	CatchUp func(ctx context.Context, token string) (purged func(*Summary) bool, err error)
	// Born returns when the age of a response was zero, from its record's metadata.
	Born func(metadata []byte) int64
	// OnReady is called whenever the disk begins to take records.
	OnReady func()

	Now   func() time.Time
	Log   *slog.Logger // nil for none
	Noisy *slog.Logger // for what could happen on every request; nil for Log
}

// MinSize is the least Options.Size.
const MinSize = 1 << 20

const (
	// timeout is how long anything waits for the disk. It then counts as slow, and is left
	// out of requests for the back-off, which is also the time between attempts to reopen it.
	timeout = 2 * time.Second
	backOff = 5 * time.Second
)

var (
	errSlow    = errors.New("the disk is too slow")
	errDamaged = errors.New("a checksum is wrong")
	errGone    = errors.New("the record has been removed")
)

// Disk is safe for concurrent use. After a failure it starts afresh, as soon as it can.
type Disk struct {
	opts Options
	stop context.CancelFunc
	done chan struct{}

	volume atomic.Pointer[volume] // nil while the disk is out of use
	// outOfStep means that the directory holds responses that a restart would trust, and cannot
	// be told of removals.
	outOfStep atomic.Bool
	// hanging means that the directory's opening has not returned, so it may be out of step.
	hanging atomic.Bool

	hits, writes, written, skipped, errors atomic.Int64
	closing                                sync.Once
	errands                                errands
}

// errands are the short-lived goroutines that wait for the device in place of a caller.
type errands struct {
	mu      sync.Mutex // keeps start from adding to running during the wait
	awaited bool
	running sync.WaitGroup
}

func (e *errands) start(work func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.awaited { // a record that was opened before Close is still being read
		go work()
		return
	}
	e.running.Go(work)
}

func (e *errands) wait() {
	e.mu.Lock()
	e.awaited = true
	e.mu.Unlock()
	e.running.Wait()
}

// New returns a Disk that holds nothing before Start.
func New(opts Options) *Disk {
	opts.Log = cmp.Or(opts.Log, slog.New(slog.DiscardHandler))
	opts.Noisy = cmp.Or(opts.Noisy, opts.Log)
	return &Disk{opts: opts, done: make(chan struct{})}
}

// Start opens the directory, and loads it in the background. It fails only with dirfs.ErrInUse:
// a disk that does not work costs a warning.
func (d *Disk) Start() error {
	var life context.Context
	life, d.stop = context.WithCancel(context.Background())
	var v *volume
	opened := make(chan error, 1)
	go func() {
		var err error
		v, err = d.open(d.opts.Size, d.opts.Discard)
		d.outOfStep.Store(err != nil && d.opts.Files.Exists(journalFile))
		opened <- err
	}()
	select {
	case err := <-opened:
		if errors.Is(err, dirfs.ErrInUse) {
			close(d.done)
			return err
		}
		if err != nil {
			d.noteFailure(err)
		}
		d.volume.Store(v)
		go d.supervise(life, v)
	case <-time.After(2 * backOff):
		d.hanging.Store(true)
		d.noteFailure(errSlow)
		go func() {
			if <-opened == nil { // The directory has missed the purges that came while it was opening.
				d.outOfStep.Store(v.void() != nil)
			}
			d.hanging.Store(false)
			d.supervise(life, nil)
		}()
	}
	return nil
}

func (d *Disk) noteFailure(err error) {
	d.errors.Add(1)
	d.opts.Log.Warn("cannot use the disk; serving from memory", "error", err)
}

// supervise runs a volume, and after each failure opens an empty one, until life ends. v may be nil.
func (d *Disk) supervise(life context.Context, v *volume) {
	defer close(d.done)
	defer d.opts.Files.Unlock()
	defer d.errands.wait()
	for size := d.opts.Size; ; {
		if v != nil {
			err := v.run(life)
			if err == nil {
				d.outOfStep.Store(true)
				d.volume.Store(nil)
				return
			}
			d.outOfStep.Store(v.void() != nil)
			d.volume.Store(nil)
			close(v.voided)
			d.noteFailure(err)
			if errors.Is(err, syscall.EDQUOT) { // The file system's free room does not show a quota.
				size = max(min(size, v.stats().Bytes)*3/4, MinSize)
			}
		}
		select {
		case <-life.Done():
			return
		case <-time.After(backOff):
		}
		v, _ = d.open(size, true)
		if v != nil {
			d.volume.Store(v)
			d.outOfStep.Store(false)
			d.opts.Log.Info("the disk is back, and empty", "size", size)
		}
	}
}

// AwaitLoaded waits until the directory has been loaded, but no longer than most.
func (d *Disk) AwaitLoaded(most time.Duration) {
	if v := d.volume.Load(); v != nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.await(most, func() bool { return v.loaded })
	}
}

// Close writes what is queued, unlocks the directory and waits for the disk's goroutines, unless
// the device is too slow for that. Records that are open can still be read. Afterwards the disk
// finds and takes nothing, and Sync fails.
func (d *Disk) Close() {
	d.closing.Do(func() {
		d.stop()
		select {
		case <-d.done:
		case <-time.After(backOff):
			d.opts.Log.Warn("leaving without waiting for the disk")
		}
	})
}

// Stats is the disk's state, occupancy and turnover.
type Stats struct {
	State       string `json:"state"`   // loading, ready, slow or failed
	Entries     int64  `json:"entries"` // responses
	Slices      int64  `json:"slices"`
	Bytes       int64  `json:"bytes"` // of the files, with what has been removed from them
	SizeBytes   int64  `json:"size_bytes"`
	IndexBytes  int64  `json:"index_bytes"`
	QueuedBytes int64  `json:"queued_bytes"` // that are still to be written

	Hits         int64 `json:"hits"`
	Writes       int64 `json:"writes"`
	WrittenBytes int64 `json:"written_bytes"`
	Skipped      int64 `json:"skipped"` // records that were not admitted, or found the queue full
	Errors       int64 `json:"errors"`
}

// Stats returns the current figures.
func (d *Disk) Stats() Stats {
	s := Stats{State: "failed", SizeBytes: d.opts.Size}
	if v := d.volume.Load(); v != nil {
		s = v.stats()
	}
	s.Hits, s.Writes, s.WrittenBytes, s.Skipped, s.Errors = d.hits.Load(), d.writes.Load(), d.written.Load(), d.skipped.Load(), d.errors.Load()
	return s
}

// Memory is the bytes of memory that the index takes.
func (d *Disk) Memory() int64 {
	if v := d.volume.Load(); v != nil {
		return v.memory.Load()
	}
	return 0
}
