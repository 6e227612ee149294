// Package logqueue stands between a logger and its output, so that an output that
// is slow, stuck or closed costs lines and never holds up whoever logs.
//
// zerolog's diode has the same purpose. It allocates for each line, bounds lines
// rather than bytes, ignores failed writes, waits without limit when it is closed,
// and reports a collision by a blocking write to standard error.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// limit is how many bytes may wait, beside the batch that is being written.
	limit = 1 << 20
	// atomicWrite is the most that a Linux pipe takes without mixing it with the
	// bytes of another writer.
	atomicWrite = 4096
)

var dropped atomic.Int64

// Dropped is how many lines the queues of this process have dropped.
func Dropped() int64 { return dropped.Load() }

// Queue is an io.Writer of whole lines, which it passes on in order.
type Queue struct {
	wake chan struct{}

	mu       sync.Mutex // guards the three fields below
	waiting  []byte
	overflow int64           // lines that came after waiting was full
	flushes  []chan struct{} // closed once waiting has been written
}

// New returns a queue that writes to out for the life of the process. In the place
// of dropped lines it writes the line that notice returns for their number.
func New(out io.Writer, notice func(lines int64) []byte) *Queue {
	q := &Queue{wake: make(chan struct{}, 1)}
	go q.run(&output{w: out, notice: notice})
	return q
}

// Write queues a line, or drops it if the queue is full. It never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	if len(q.waiting) < limit {
		q.waiting = append(q.waiting, line...)
	} else {
		lines := countLines(line)
		q.overflow += lines
		dropped.Add(lines)
	}
	q.mu.Unlock()
	q.signal()
	return len(line), nil
}

// Flush waits until the lines queued so far are written or dropped, or until the
// timeout has passed.
func (q *Queue) Flush(timeout time.Duration) {
	done := make(chan struct{})
	q.mu.Lock()
	q.flushes = append(q.flushes, done)
	q.mu.Unlock()
	q.signal()
	select {
	case <-done:
	case <-time.After(timeout):
	}
}

func (q *Queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// run swaps two buffers: lines gather in one while the other is written.
func (q *Queue) run(out *output) {
	var batch []byte
	for range q.wake {
		q.mu.Lock()
		batch, q.waiting = q.waiting, batch[:0]
		overflow, flushes := q.overflow, q.flushes
		q.overflow, q.flushes = 0, nil
		q.mu.Unlock()

		out.writeBatch(batch, overflow)
		for _, done := range flushes {
			close(done)
		}
	}
}

// output is the writer that a queue passes its lines to. Only Queue.run uses it.
type output struct {
	w          io.Writer
	notice     func(lines int64) []byte
	unreported int64 // dropped lines that no notice has counted yet
	torn       bool  // a write failed in the middle of a line
}

// writeBatch writes lines, and reports the overflow that followed them.
func (o *output) writeBatch(batch []byte, overflow int64) {
	for len(batch) > 0 {
		end := chunkEnd(batch)
		unwritten := batch[:end]
		if o.report() {
			unwritten = o.write(unwritten)
		}
		lost := countLines(unwritten)
		o.unreported += lost
		dropped.Add(lost)
		batch = batch[end:]
	}
	if overflow > 0 {
		o.unreported += overflow
		o.report()
	}
}

// report writes the notice if one is due, and reports whether lines may follow.
func (o *output) report() bool {
	if o.unreported == 0 {
		return true
	}
	notice := o.notice(o.unreported)
	if o.torn {
		notice = append([]byte{'\n'}, notice...)
	}
	if len(o.write(notice)) > 0 {
		return false
	}
	o.unreported = 0
	return true
}

// write returns the part of p that the output did not take.
func (o *output) write(p []byte) (unwritten []byte) {
	n, _ := o.w.Write(p) // There is nowhere to report the error.
	if n > 0 {
		o.torn = p[n-1] != '\n'
	}
	return p[n:]
}

// chunkEnd returns the end of the lines that fit one atomic write, or of the first
// line if that alone is longer.
func chunkEnd(batch []byte) int {
	if i := bytes.LastIndexByte(batch[:min(len(batch), atomicWrite)], '\n'); i >= 0 {
		return i + 1
	}
	if i := bytes.IndexByte(batch, '\n'); i >= 0 {
		return i + 1
	}
	return len(batch)
}

func countLines(p []byte) int64 { return int64(bytes.Count(p, []byte{'\n'})) }
