package slicer

import (
	"context"
	"errors"
	"io"
	"runtime/debug"
	"slices"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// run fetches consecutive slices with one request, as fast as some reader wants them. It
// belongs to no reader.
type run struct {
	source
	wanted int64 // how far its first reader goes, beyond any slices that were provided

	// These are guarded by file.mu. Only the run changes piece and spool.
	piece   rfc9111.Span // of the slice that is arriving, or comes next
	spool   *body.Spool  // nil unless it is arriving
	ended   bool
	failure error // why it ended before its first byte
}

const (
	// readAhead is how many slices a run may be ahead of its foremost reader.
	readAhead = 2
	// maxLag is how many slices a reader may be behind a run and still be given all that it
	// brings. Socket buffers alone put several slices between clients that are equally fast.
	maxLag = 16
	// maxIdle is how long a run waits for readers that have paused. It is below the time
	// after which common servers give up on a client that does not read.
	maxIdle = 30 * time.Second
)

// start runs r in the background. The caller holds f.mu, and is a user of the file.
func (f *file) start(r *run) {
	r.file = f.open(f.head)
	if r.fetch != nil {
		r.ctx, r.cancel = context.WithCancel(f.life)
	}
	r.moveOn()
	f.runs = append(f.runs, r)
	f.countRun(+1)
	go r.run()
}

// moveOn sets the piece to the one at the source's offset.
func (r *run) moveOn() {
	r.piece, r.spool = rfc9111.Span{Start: r.offset, Length: min(r.file.Around(r.offset).End(), r.end) - r.offset}, nil
}

func (r *run) run() {
	f := r.file
	var failure error
	defer func() {
		if value := recover(); value != nil {
			f.OnPanic(&cachecore.PanicError{Value: value, Stack: debug.Stack()})
			failure = ErrFailed
		}
		r.closeContent()
		r.cancel()
		f.update(func() { r.retire(failure) })
		f.close()
		f.countRun(-1)
	}()
	if r.content == nil {
		failure = r.connect()
		if failure != nil {
			return
		}
		if r.whole { // The upstream ignores ranges, so a later run would have to read from the start again.
			r.end = r.wanted
		}
	}
	for first := true; r.awaitDemand(first); first = false {
		if !r.transfer() {
			return
		}
	}
}

// retire keeps readers from counting on the run. The caller holds file.mu.
func (r *run) retire(failure error) {
	r.ended, r.failure = true, failure
	r.file.runs = slices.DeleteFunc(r.file.runs, func(other *run) bool { return other == r })
}

// dropUnwanted ends the runs that are waiting for the upstream, or skipping, on nobody's
// behalf. One that is receiving a slice finishes that. The caller holds f.mu.
func (f *file) dropUnwanted() {
	for _, r := range slices.Clone(f.runs) {
		if r.spool == nil && f.holds == 0 && !slices.ContainsFunc(f.readers, r.isAheadOf) {
			r.retire(nil)
			r.cancel()
		}
	}
}

// cancelRuns keeps the runs from waiting for the upstream or for a reader. The caller holds f.mu.
func (f *file) cancelRuns() {
	for _, r := range f.runs {
		r.cancel()
		if r.spool != nil {
			r.spool.Cancel()
		}
	}
}

// awaitDemand waits until a reader comes near the next piece, and then starts a spool for
// it, unless it is only to be skipped. It returns false if the run has no more to do.
func (r *run) awaitDemand(first bool) bool {
	f, idle := r.file, false
	defer time.AfterFunc(maxIdle, func() { f.update(func() { idle = true }) }).Stop()
	f.mu.Lock()
	defer f.mu.Unlock()
	for !f.outdated && !r.ended && !idle && r.offset < r.end && f.life.Err() == nil {
		needless := !first && f.provided(r.piece, r)
		hasRoom := f.stored.AffordsToHold()
		switch {
		case needless && !r.whole:
		case slices.ContainsFunc(f.readers, r.isDueFor) || slices.ContainsFunc(f.readers, r.isNear) && hasRoom:
			if !needless {
				r.startSpool(hasRoom)
			}
			return true
		case f.holds > 0 || slices.ContainsFunc(f.readers, r.isAheadOf):
			f.progress.Wait()
			continue
		}
		break
	}
	r.retire(nil)
	return false
}

// isAheadOf reports whether a reader has the next piece still to come.
func (r *run) isAheadOf(reader *Reader) bool {
	return reader.position < r.piece.End() && r.piece.Start < reader.limit
}

func (r *run) isDueFor(reader *Reader) bool { return holds(r.piece, reader.position) }

func (r *run) isNear(reader *Reader) bool {
	return r.isAheadOf(reader) && reader.isWithin(readAhead, r.piece)
}

// provided reports whether a piece is stored, or is arriving by a run other than the asking one.
// If asking is nil, it is enough that the piece is the next of some run.
func (f *file) provided(piece rfc9111.Span, asking *run) bool {
	return slices.ContainsFunc(f.runs, func(r *run) bool { return r != asking && r.piece == piece && (r.spool != nil || asking == nil) }) ||
		f.stored.Has(piece)
}

// startSpool starts a spool for the next piece, and gives the readers that are near a claim on it,
// so that they do not depend on the store keeping it. If memory has room, the readers that follow
// within maxLag get one too.
func (r *run) startSpool(hasRoom bool) {
	f := r.file
	r.spool = new(body.Spool)
	r.spool.Start(f.Store.Memory(), f.Size, r)
	for _, reader := range f.readers {
		switch {
		case !r.isAheadOf(reader):
		case !reader.isWithin(maxLag, r.piece): // The reader is not keeping up, and should not hold memory for long.
			reader.dropClaims(func(c claim) bool { return c.run == r && !reader.isWithin(readAhead, c.piece) })
		case hasRoom || r.isNear(reader):
			reader.claim(r)
		}
	}
	f.progress.Broadcast()
}

// Admits implements body.Owner.
func (r *run) Admits(size int64) bool {
	return r.file.stored.Admits(r.piece.Start, size)
}

// Abandon implements body.Owner.
func (r *run) Abandon() { r.cancel() }

// transfer moves the next piece to its readers and the store, and reports whether it came whole.
func (r *run) transfer() (whole bool) {
	f, spool := r.file, r.spool
	if spool == nil {
		whole = r.skipTo(r.piece.End()) == nil
		f.update(r.moveOn)
		return whole
	}
	defer spool.Close()
	obstacle := spool.Expect(r.piece.Length)
	if obstacle != vocab.None {
		spool.Slide(obstacle)
	}
	for piece := io.LimitReader(&r.source, r.piece.Length); !whole && spool.AwaitDemand(); {
		_, err := spool.Receive(piece)
		whole = errors.Is(err, io.EOF)
		if err != nil {
			break
		}
	}
	if !whole {
		f.update(func() { r.retire(nil) })
		return false
	}
	if obstacle == vocab.None {
		f.stored.Put(r.piece.Start, spool.Seal())
	}
	f.update(r.moveOn) // This precedes Complete, so that a reader that finishes the piece finds the run at the next one.
	spool.Complete(nil)
	return true
}
