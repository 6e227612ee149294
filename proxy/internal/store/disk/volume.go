package disk

import (
	"cmp"
	"context"
	"errors"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// volume is the directory from its opening until a failure.
type volume struct {
	*Disk
	limit  int64 // on the size
	salt   uint64
	memory atomic.Int64
	voided chan struct{} // closed once Disk.unsafe says what has become of a failure
	past   *history      // until it is loaded
	reads  chan struct{} // one for each read that waits for the device

	mu sync.Mutex // guards the fields below, and those of the segments
	// progress tells those who wait for the disk that it has done something, and work tells
	// the volume's own goroutines that there is something to do.
	progress, work sync.Cond

	size       int64 // that the files may take
	index      index
	segments   []*segment // oldest first; only the last may be open
	nextNumber uint64
	varies     []string
	varyPlaces map[string]uint16
	purges     []*pendingPurge
	purgeBytes int64           // about the memory of the purges
	postponed  map[string]bool // their stored forms, during the loading
	serial     uint64          // of the latest
	queue      queue
	journal    journal
	admission  admission

	responses, slices int64
	bytes, liveBytes  int64
	bytesRead         int64 // in all, which is the clock of epochs
	bytesCached       int64 // read since the page cache was last dropped

	inherited bool // it has segments from an earlier process
	loaded    bool
	slowUntil time.Time
	closing   bool
	failure   error
	cancel    context.CancelFunc // of run
}

// segment is one file of records.
type segment struct {
	number uint64
	seed   uint32
	first  id
	count  int
	size   int64  // of its records, written or not
	until  int64  // when the last of its responses is of no more use, in Unix seconds
	footer []byte // until that has been written

	footerSize int64
	sealed     bool       // it takes no more records
	file       dirfs.File // nil until the writer has made it
	written    int64
	users      int  // the volume, and each reader
	cached     bool // it has been read since the page cache was last dropped
}

// bytes is the room that the file takes once it is sealed.
func (s *segment) bytes() int64 {
	const fileBlock = 4 << 10
	return (s.size + s.footerSize + trailerSize + fileBlock - 1) / fileBlock * fileBlock
}

// maxReads bounds the threads that wait for the device.
const maxReads = 64

func (d *Disk) newVolume(size int64) *volume {
	v := &volume{Disk: d, limit: size, size: size, index: newIndex(), voided: make(chan struct{}), reads: make(chan struct{}, maxReads), postponed: map[string]bool{}, varies: []string{""}, varyPlaces: map[string]uint16{"": 0}}
	v.progress.L, v.work.L = &v.mu, &v.mu
	return v
}

// run does the volume's work until life ends or it fails, and returns the failure.
func (v *volume) run(life context.Context) error {
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	v.update(func() { v.cancel = cancel })
	var workers, keeper sync.WaitGroup
	start := func(group *sync.WaitGroup, work func() error) {
		group.Go(func() {
			if err := work(); err != nil && !errors.Is(err, context.Canceled) {
				v.fail(err)
			}
		})
	}
	start(&keeper, v.keepJournal)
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
	keeper.Wait()

	v.mu.Lock()
	defer v.mu.Unlock()
	for _, s := range v.segments {
		s.release()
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

func (v *volume) everySecond() {
	v.queue.syncDue, v.journal.due = true, true
	for now := v.opts.Now().Unix(); v.usable() && len(v.segments) > 0 && v.segments[0].sealed && v.segments[0].until < now; {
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
		v.opts.Log.Warn().Dur("waited_ms", patience).Msg("the disk is slow; serving from memory")
	}
	v.slowUntil = time.Now().Add(pause)
}

func (v *volume) usable() bool { return v.loaded && v.failure == nil && !v.closing && !v.slow() }

// lock returns the volume, locked, if records can be read and added.
func (d *Disk) lock() *volume {
	v := d.volume.Load()
	if v == nil {
		return nil
	}
	if v.mu.Lock(); !v.usable() {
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

func (s *segment) release() {
	if s.users--; s.users == 0 && s.file != nil {
		go s.file.Close() //nolint:errcheck // what matters has been synced; freeing the blocks of a removed file takes time
	}
}

// segmentOf returns the segment of one of the index's entries, and the size of its record.
func (v *volume) segmentOf(i id) (s *segment, size int64) {
	s = v.segments[sort.Search(len(v.segments), func(n int) bool { return v.index.before(i, v.segments[n].first) })-1]
	end := s.size
	if int(i-s.first)+1 < s.count {
		end = int64(v.index.at(i + 1).offset)
	}
	return s, end - int64(v.index.at(i).offset)
}

// entryFor returns the entry for a record. It is dead if there are too many kinds of Vary.
func (v *volume) entryFor(s *Summary) entry {
	x := &v.index
	e := entry{target: x.hash(purge.Canonical(keying.Split(s.Key).Target))}
	if s.Slice > 0 {
		e.key, e.variant, e.flags = x.sliceHash(s.Generation, s.Slice), uint32(s.Generation), isSlice
		e.vary = owner(x.hash(s.Key), x.variantHash(s.Key, s.Variant))
		return e
	}
	place, known := v.varyPlaces[s.Vary]
	if !known && len(v.varies) < maxVaries && len(s.Vary) <= maxVaryLength {
		vary := string([]byte(s.Vary))
		place, known = uint16(len(v.varies)), true
		v.varies, v.varyPlaces[vary] = append(v.varies, vary), place
	}
	if e.key, e.variant, e.vary = x.hash(s.Key), x.variantHash(s.Key, s.Variant), place; !known {
		e.flags |= isDead
	}
	if s.Generation != 0 {
		e.flags |= hasSlices
	}
	return e
}

// These bound the memory of the table of Vary fields.
const maxVaries, maxVaryLength = 1024, 512

func owner(key, variant uint32) uint16 { return uint16(key ^ variant>>7) }

// list adds a record of some size, and of so many bytes in the footer, to the last segment.
func (v *volume) list(e entry, size, listing, until int64) {
	s := v.segments[len(v.segments)-1]
	e.offset = uint32(s.size)
	v.bytes -= s.bytes()
	s.count, s.size, s.footerSize, s.until = s.count+1, s.size+size, s.footerSize+listing, max(s.until, until)
	v.bytes += s.bytes()
	v.index.add(e)
	if e.flags&isDead == 0 {
		v.count(&e, size, +1)
	}
	v.memory.Store(v.index.memory() + v.admission.memory())
}

func (v *volume) count(e *entry, size, delta int64) {
	if v.liveBytes += delta * size; e.flags&isSlice != 0 {
		v.slices += delta
	} else {
		v.responses += delta
	}
}

func (v *volume) appendSegment(number uint64) *segment {
	s := &segment{number: number, seed: segmentSeed(v.salt, number), first: v.index.next, users: 1}
	v.segments, v.bytes = append(v.segments, s), v.bytes+s.bytes()
	return s
}

// dropOldest evicts a segment. The journal has to say so before its file is gone, because
// nothing will say that its records are out of date.
func (v *volume) dropOldest() {
	s := v.segments[0]
	for i := s.first; i != s.first+id(s.count); i++ {
		if e := v.index.at(i); e.flags&isDead == 0 {
			_, size := v.segmentOf(i)
			v.count(e, size, -1)
		}
	}
	v.index.dropOldest(s.count)
	v.segments[0], v.segments, v.bytes = nil, v.segments[1:], v.bytes-s.bytes()
	v.memory.Store(v.index.memory() + v.admission.memory())
	v.note(floorRecord(s.number + 1))
	v.enqueue(task{kind: removing, segment: s})
}

// fitFileSystem keeps the size within what the file system has room for, less a tenth.
func (v *volume) fitFileSystem() {
	free, err := v.opts.Files.Free()
	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil || !v.loaded || v.closing {
		return
	}
	room := min(free, 1<<60) + v.bytes + v.journal.size - v.queue.bytes
	size := v.limit
	if room < v.limit {
		size = max(room-room/10, MinSize)
	}
	if size < v.limit && v.size == v.limit {
		v.errors.Add(1)
		v.opts.Noisy.Warn().Int64("size", size).Msg("the file system has less room than LARDER_DISK_SIZE; keeping the disk smaller")
	}
	for v.size = size; v.bytes > v.capacity() && len(v.segments) > 0 && v.segments[0].sealed; {
		v.dropOldest()
	}
}

// capacity is what the segments may take, beside the journal and its replacement.
func (v *volume) capacity() int64 { return v.size - v.journalRoom() - 16<<10 }

func (v *volume) maxRecords() int { return int(max(min(v.opts.MaxIndex/EntrySize, 1<<28), 64)) }
