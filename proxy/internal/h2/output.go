package h2

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"
)

const (
	// Responses add to the queue only while it is shorter than the water mark. That falls
	// to lowWater when the socket is full, so that a slow client holds little memory, and
	// doubles with each write that is taken at once.
	lowWater, highWater = 16 << 10, 144 << 10
	// Beyond maxQueued the connection is not read either, so that a client which does
	// not take its answers cannot ask for more.
	maxQueued = 2 * highWater
)

// output is the frames on their way to the client. The connection's mu guards it.
type output struct {
	queue *[]byte // nil while it is empty
	water int     // the current water mark
	// writing means that a goroutine is sending an earlier queue, and will see to this one.
	writing      bool
	writingSince time.Duration
	failed       bool      // a write has failed, so frames are dropped
	room         sync.Cond // the reader waits here while the queue is too long

	// senders are the streams that wait for the connection's window, and take a frame each in turn.
	senders []*Stream
	// crowded are the streams that wait for the queue to shorten. They take turns too.
	crowded    []*Stream
	starvation starvation // of the connection's window
}

var queues = sync.Pool{New: func() any { return new([]byte) }}

func (o *output) buffer() *[]byte {
	switch {
	case o.queue != nil:
	case o.water == lowWater: // a slow client should not hold a large buffer from the pool
		o.queue = new([]byte)
	default:
		o.queue = queues.Get().(*[]byte)
	}
	return o.queue
}

func (o *output) queued() int {
	if o.queue == nil {
		return 0
	}
	return len(*o.queue)
}

// Write queues a frame from the framer.
func (o *output) Write(frame []byte) (int, error) {
	b := o.buffer()
	*b = append(*b, frame...)
	return len(frame), nil
}

// writeFrame queues a frame without the framer's copy of its payload.
func (o *output) writeFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) {
	b := o.buffer()
	*b = binary.BigEndian.AppendUint32(*b, uint32(len(payload))<<8|uint32(kind))
	*b = append(binary.BigEndian.AppendUint32(append(*b, byte(flags)), id), payload...)
}

func (c *Conn) writeData(id uint32, data []byte, ends bool) {
	var flags http2.Flags
	if ends {
		flags = http2.FlagDataEndStream
	}
	c.writeFrame(http2.FrameData, flags, id, data)
	c.earn(contentCredit)
	c.updatesDue += 2 + len(data)/bytesPerUpdate
}

// writeBlock queues what the encoder holds.
func (c *Conn) writeBlock(id uint32, ends bool) {
	kind, flags := http2.FrameHeaders, http2.Flags(0)
	if ends {
		flags = http2.FlagHeadersEndStream
	}
	rest := c.encoder.take()
	for len(rest) > maxFrame {
		c.writeFrame(kind, flags, id, rest[:maxFrame])
		kind, flags, rest = http2.FrameContinuation, 0, rest[maxFrame:]
	}
	c.writeFrame(kind, flags|http2.FlagHeadersEndHeaders, id, rest)
	c.earn(1)
}

// awaitTurn waits until the stream may queue a frame. Content also needs both windows.
func (st *Stream) awaitTurn(content bool) error {
	c := st.conn
	for st.err == nil {
		switch {
		case content && st.outflow <= 0:
			st.stalled = true
			st.waitUntil(func() bool { return st.outflow > 0 })
			st.stalled = false
		case content && (c.outflow <= 0 || len(c.senders) > 0):
			st.waitInLine(&c.senders, func() bool { return c.outflow > 0 && c.queued() < c.water })
			if st.outflow > 0 {
				return st.err
			}
		case c.queued() >= c.water && !c.writing:
			c.flush()
		case c.queued() >= c.water || len(c.crowded) > 0:
			st.waitInLine(&c.crowded, func() bool { return c.queued() < c.water })
			if !content || st.outflow > 0 && c.outflow > 0 {
				return st.err
			}
		default:
			return nil
		}
	}
	return st.err
}

// waitUntil sends what is queued, and waits for a condition or the end of the stream.
func (st *Stream) waitUntil(ready func() bool) {
	st.detach()
	for st.err == nil && !ready() {
		if st.conn.queued() > 0 && !st.conn.writing {
			st.conn.flush()
		} else {
			st.changed.Wait()
		}
	}
}

// waitInLine is like waitUntil, but also waits for the streams that joined the line earlier.
func (st *Stream) waitInLine(line *[]*Stream, ready func() bool) {
	*line = append(*line, st)
	st.waitUntil(func() bool { return (*line)[0] == st && ready() })
	*line = slices.DeleteFunc(*line, func(other *Stream) bool { return other == st })
	st.conn.wakeSenders()
}

// wakeSenders wakes the first stream of each line, to check whether it can go on.
func (c *Conn) wakeSenders() {
	for _, line := range [...][]*Stream{c.senders, c.crowded} {
		if len(line) > 0 {
			line[0].changed.Broadcast()
		}
	}
}

// awaitRoom holds up the goroutine that reads for as long as the queue is too long.
func (c *Conn) awaitRoom() {
	for c.queued() > maxQueued {
		if c.writing {
			c.room.Wait()
		} else {
			c.flush()
		}
	}
}

// Flush sends what is queued, without waiting for the client.
func (c *Conn) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flush()
}

// flush sends the queue, and gives up mu while it writes. What the socket does not take at once, and what is
// queued meanwhile, is left to drain.
func (c *Conn) flush() {
	if c.writing || c.queue == nil {
		return
	}
	if done := c.startWrite(); done && c.queue == nil {
		c.endWriting()
	} else {
		go c.drain(done)
	}
}

// flushLater is flush for a caller that must keep mu.
func (c *Conn) flushLater() {
	if !c.writing && c.queue != nil {
		c.writing, c.writingSince = true, c.now
		go c.drain(true)
	}
}

// drain writes until the queue is empty. Unless done is set, it first finishes a write that has begun.
func (c *Conn) drain(done bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if !done {
			c.mu.Unlock()
			err := c.transport.FinishWrite()
			c.mu.Lock()
			c.noteFailure(err)
		}
		if c.queue == nil {
			break
		}
		done = c.startWrite()
	}
	c.endWriting()
}

func (c *Conn) startWrite() (done bool) {
	batch, failed := c.queue, c.failed
	c.queue, c.writing, c.writingSince = nil, true, c.now
	c.wakeSenders()
	c.room.Signal()
	c.mu.Unlock()
	var err error
	if !failed {
		done, err = c.transport.StartWrite(*batch)
	}
	*batch = (*batch)[:0]
	queues.Put(batch)
	c.mu.Lock()
	c.water = min(2*c.water, highWater)
	if !done {
		c.water = lowWater
	}
	c.noteFailure(err)
	return done || c.failed
}

func (c *Conn) endWriting() {
	c.writing = false
	c.closeIfDone()
}

func (c *Conn) noteFailure(err error) {
	if err != nil && !c.failed {
		c.failed = true
		c.transport.Reset()
		c.abandonAll()
	}
}
