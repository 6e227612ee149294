package slicer

import (
	"errors"
	"io"
	"math"
	"slices"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Reader reads a part of a body in slices. It is a message.Body.
type Reader struct {
	file      *file
	newGetter func() Getter

	mu          sync.Mutex   // keeps Close from releasing what Read is copying
	offset, end int64        // what is still to be read
	current     message.Body // from the offset to the end of its piece, or nil
	spent       bool         // current has ended, but what it lent may still be in use
	skip        int64        // bytes that current has before the offset
	emptyPieces int          // pieces that were opened since the last byte came
	provenance  Provenance   // of the latest piece
	prepared    bool         // the client may have been sent the header
	closed      bool
	buffer      *message.Buffer // for lending from a spool

	// These are guarded by file.mu.
	position, limit int64 // the offset and the end, as of the opening of the current piece
	claims          []claim
	interrupted     bool
}

// claim is a reader's place at a piece that a run has begun.
type claim struct {
	run   *run
	piece rfc9111.Span
	*body.Reader
}

// Provenance is where a Reader gets its bytes.
type Provenance uint8

// A piece comes from the store, from a run that was under way, or from one that the reader started.
const (
	Stored Provenance = iota
	SharedFetch
	OwnFetch
)

// Open returns a reader of a part of the body that head stands for. newGetter is called
// while the reader is open, for each run of slices that is missing.
func (s *Slicer) Open(head *store.Object, part rfc9111.Span, newGetter func() Getter) *Reader {
	f := s.open(head)
	r := &Reader{file: f, newGetter: newGetter, offset: part.Start, end: part.End(), position: part.Start, limit: part.End()}
	f.update(func() { f.readers = append(f.readers, r) })
	return r
}

// Prepare waits until the first bytes are stored or on their way, so that a client is not
// sent the header of a body that cannot follow. It comes before the first Read.
func (r *Reader) Prepare() (Provenance, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.openPiece()
	r.prepared = true
	return r.provenance, err
}

// Narrow implements message.Seeker, for the part that the reader was opened with.
func (r *Reader) Narrow(start, length int64) {
	if start != r.offset || start+length != r.end {
		panic("slicer: a reader was opened for another part")
	}
}

// maxEmptyPieces is how many pieces in a row may break off before their first useful byte.
const maxEmptyPieces = 3

// openPiece sets current to the piece that holds the offset.
func (r *Reader) openPiece() error {
	f := r.file
	f.update(r.advance)
	r.provenance = Stored
	for r.current == nil {
		r.emptyPieces++
		if r.emptyPieces > maxEmptyPieces+1 {
			return ErrFailed
		}
		if r.takeClaim() {
			r.provenance = max(r.provenance, SharedFetch)
			break
		}
		r.current = f.stored.Open(r.offset)
		if r.current == nil {
			if err := r.awaitClaim(); err != nil {
				return err
			}
			r.takeClaim()
		}
	}
	return nil
}

// advance tells the runs where the reader is, and gives up its claims on what lies behind.
func (r *Reader) advance() {
	r.position = r.offset
	r.dropClaims(func(c claim) bool { return c.piece.End() <= r.position })
}

// dropClaims gives up the claims that are unwanted. The caller holds file.mu.
func (r *Reader) dropClaims(unwanted func(claim) bool) {
	r.claims = slices.DeleteFunc(r.claims, func(c claim) bool {
		drop := unwanted(c)
		if drop {
			_ = c.Close()
		}
		return drop
	})
}

// isWithin reports whether a piece starts at most count slices after the reader's position.
func (r *Reader) isWithin(count int64, piece rfc9111.Span) bool {
	return piece.Start-r.position <= count*r.file.Size
}

// claim takes a place at the piece that a run is receiving. The caller holds file.mu.
func (r *Reader) claim(at *run) (ok bool) {
	if slices.ContainsFunc(r.claims, func(c claim) bool { return c.piece.End() > at.piece.Start && c.piece.Start <= at.piece.Start }) {
		return false
	}
	reader, err := at.spool.NewReader(math.MaxInt)
	if err == nil {
		r.claims = append(r.claims, claim{at, at.piece, reader})
	}
	return err == nil
}

func holds(piece rfc9111.Span, offset int64) bool {
	return piece.Start <= offset && offset < piece.End()
}

func (r *Reader) claimAtOffset() int {
	return slices.IndexFunc(r.claims, func(c claim) bool { return holds(c.piece, r.offset) })
}

// takeClaim makes the claim that holds the offset the current piece, if there is one.
func (r *Reader) takeClaim() (taken bool) {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	i := r.claimAtOffset()
	if i >= 0 {
		r.current, r.skip = r.claims[i].Reader, r.offset-r.claims[i].piece.Start
	}
	return i >= 0
}

// awaitClaim joins or starts the run that brings the offset. It returns when the reader has
// a claim on it, or had better look at the store again.
func (r *Reader) awaitClaim() error {
	f := r.file
	f.mu.Lock()
	defer f.mu.Unlock()
	var awaited *run
	r.provenance = SharedFetch
	for ; ; f.progress.Wait() {
		switch {
		case r.interrupted:
			return message.ErrClosed
		case f.outdated:
			return ErrChanged
		case r.claimAtOffset() >= 0:
			return nil
		case awaited == nil:
		case awaited.failure != nil && (r.provenance == OwnFetch || holdsForOthers(awaited.failure)):
			return awaited.failure
		case awaited.ended || awaited.piece.Start > r.offset:
			return nil
		default:
			continue
		}
		awaited = r.joinRun()
		switch {
		case awaited == nil && f.stored.Has(rfc9111.Span{Start: r.offset, Length: 1}):
			return nil
		case awaited == nil && f.life.Err() != nil:
			return f.life.Err()
		case awaited == nil:
			awaited, r.provenance = r.startRun(), OwnFetch
		case awaited.spool != nil:
			return nil
		}
	}
}

// holdsForOthers reports whether the failure of one reader's request is that of the others too.
func holdsForOthers(failure error) bool {
	return !errors.Is(failure, ErrRefused) && !errors.Is(failure, message.ErrLeaderOnly)
}

// joinRun returns the run whose current or next piece holds the offset, if it takes the reader.
func (r *Reader) joinRun() *run {
	for _, run := range r.file.runs {
		if holds(run.piece, r.offset) && (run.spool == nil || r.claim(run)) {
			return run
		}
	}
	return nil
}

// startRun fetches from the slice of the offset up to one that is provided, or the last
// that the reader needs.
func (r *Reader) startRun() *run {
	f := r.file
	first := f.Around(r.offset)
	end := first.End()
	for end < r.end && !f.provided(f.Around(end), nil) {
		end = f.Around(end).End()
	}
	started := &run{
		source: source{fetch: r.newGetter(), offset: first.Start, end: end, acceptsWhole: r.prepared || first.Start == 0},
		wanted: f.Around(r.end - 1).End(),
	}
	f.start(started)
	return started
}

func (r *Reader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	part, err := r.next(len(p), p)
	return copy(p, part), err
}

// Lend implements message.Lender.
func (r *Reader) Lend(limit int) ([]byte, error) { return r.next(limit, nil) }

// next returns the next bytes, in room unless they can be lent. room may be nil.
func (r *Reader) next(limit int, room []byte) (part []byte, err error) {
	for len(part) == 0 && r.offset < r.end && limit > 0 {
		if r.closed {
			return nil, message.ErrClosed
		}
		if r.current == nil {
			if err := r.openPiece(); err != nil {
				return nil, err
			}
		}
		if r.spent {
			r.closePiece()
			continue
		}
		part, err = r.readPiece(int(min(int64(limit), r.end-r.offset)), room)
		r.spent = err != nil // whatever a piece that broke off lacks is asked for again
	}
	r.offset += int64(len(part))
	if len(part) > 0 {
		r.emptyPieces = 0
	}
	if r.offset == r.end {
		return part, io.EOF
	}
	return part, nil
}

func (r *Reader) readPiece(limit int, room []byte) ([]byte, error) {
	if lender, ok := r.current.(message.Lender); ok {
		return lender.Lend(limit)
	}
	if skip := r.skip; skip > 0 {
		r.skip = 0
		if _, err := io.CopyN(io.Discard, r.current, skip); err != nil {
			return nil, err
		}
	}
	if room == nil {
		if r.buffer == nil {
			r.buffer = message.GetBuffer()
		}
		room = r.buffer[:]
	}
	n, err := r.current.Read(room[:min(len(room), limit)])
	return room[:n], err
}

func (r *Reader) closePiece() {
	piece := r.current
	r.current, r.spent = nil, false
	_ = piece.Close()
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	r.claims = slices.DeleteFunc(r.claims, func(c claim) bool { return message.Body(c.Reader) == piece })
}

// Ready implements message.Body.
func (r *Reader) Ready() bool {
	return r.current != nil && !r.spent && r.skip == 0 && r.current.Ready()
}

// Trailer implements message.Body.
func (*Reader) Trailer() message.Header { return nil }

// Interrupt makes a read that waits, and any later one that would, fail.
func (r *Reader) Interrupt() {
	r.file.update(func() {
		r.interrupted = true
		for _, c := range r.claims {
			c.Interrupt()
		}
	})
}

// Close implements message.Body.
func (r *Reader) Close() error {
	r.Interrupt()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	r.closed = true
	if r.current != nil {
		r.closePiece()
	}
	if r.buffer != nil {
		r.buffer.Release()
	}
	f := r.file
	f.update(func() {
		r.dropClaims(func(claim) bool { return true })
		f.readers = slices.DeleteFunc(f.readers, func(other *Reader) bool { return other == r })
		f.dropUnwanted()
	})
	f.close()
	return nil
}
