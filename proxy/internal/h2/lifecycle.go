package h2

import (
	"errors"
	"time"

	"golang.org/x/net/http2"
)

// stage is how near a connection is to its end.
type stage uint8

const (
	serving  stage = iota
	warned         // a GOAWAY has told the client to open no more streams
	refusing       // a second GOAWAY has named the last stream that is served
	stopped        // nothing is read any more
	closed
)

// warningTime is how long streams that were on their way are still served after the
// first GOAWAY (RFC 9113 section 6.8). It is also what a new connection has for its
// first request while the server drains.
const warningTime = 400 * time.Millisecond

// lifecycle is a connection's clocks and stage. The connection's mu guards it.
type lifecycle struct {
	now        time.Duration // as of the last Visit
	idleSince  time.Duration // when the last handler returned
	blockSince time.Duration // zero unless a header block is incomplete
	warnedAt   time.Duration
	stage      stage
	lastServed uint32 // the last stream that is served; set from the stage refusing on
}

// starvation is how long a window has been found closed, since a frame's worth of content
// last went through it. A client cannot keep a response alive by taking a byte at a time.
type starvation struct {
	waited time.Duration
	sent   int64
}

func (s *starvation) add(d time.Duration) time.Duration {
	s.waited += d
	return s.waited
}

func (s *starvation) feed(bytes int64) {
	s.sent += bytes
	if s.sent >= maxFrame {
		*s = starvation{}
	}
}

// Visit moves the connection's clock on and enforces its timeouts, so that requests
// need no timers. It is to be called several times a second, and does not wait.
func (c *Conn) Visit(now time.Duration, draining bool) {
	for _, upload := range c.openUploads() { // without mu, which interrupting an upload takes
		upload.Visit(now, c.opts.ClientTimeout)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// Whatever has begun since the previous visit carries that visit's time. Timeouts are
	// measured up to the previous visit too, so that none runs out early.
	last := c.now
	c.now = now
	regained := int(now/(time.Second/creditPerSecond) - last/(time.Second/creditPerSecond))
	c.earn(regained)
	c.allowResets(regained)
	if c.writing && last-c.writingSince > c.opts.ClientTimeout {
		c.transport.Reset()
	}
	for _, st := range c.streams {
		if st.stalled && st.starvation.add(now-last) > c.opts.ClientTimeout {
			c.reset(st, http2.ErrCodeCancel)
		}
	}
	if c.outflow <= 0 && len(c.senders) > 0 && c.starvation.add(now-last) > c.opts.ClientTimeout {
		c.starvation = starvation{}
		for _, st := range c.senders {
			c.reset(st, http2.ErrCodeCancel)
		}
	}

	idleTimeout := c.opts.IdleTimeout
	if c.lastID == 0 {
		idleTimeout = c.opts.HeaderTimeout
	}
	switch {
	case c.stage >= stopped:
	case c.blockSince != 0 && last-c.blockSince > c.opts.HeaderTimeout, c.stage == refusing && c.handlers == 0:
		c.transport.Interrupt()
	case c.handlers == 0 && last-c.idleSince > idleTimeout, c.stage == warned && now-c.warnedAt >= warningTime:
		c.goAway(http2.ErrCodeNo)
	case draining && c.stage == serving && (c.lastID > 0 || last-c.idleSince >= warningTime):
		c.stage, c.warnedAt = warned, now
		_ = c.framer.WriteGoAway(maxWindow, http2.ErrCodeNo, nil) // the highest stream ID equals the largest window
	}
	c.flushLater()
}

// goAway tells the client which stream is the last to be served.
func (c *Conn) goAway(code http2.ErrCode) {
	if c.stage < refusing {
		c.stage, c.lastServed = refusing, c.lastID
	} else if code == http2.ErrCodeNo {
		return
	}
	_ = c.framer.WriteGoAway(c.lastServed, code, nil)
}

// stopReading ends all streams, because the client has gone or has broken the protocol.
func (c *Conn) stopReading(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if code, ok := errors.AsType[http2.ConnectionError](cause); ok {
		c.goAway(http2.ErrCode(code))
	} else if errors.Is(cause, http2.ErrFrameTooLarge) {
		c.goAway(http2.ErrCodeFrameSize)
	}
	c.stage = stopped
	c.abandonAll()
	c.flush()
	c.closeIfDone()
}

var errConnectionEnded = errors.New("the connection has ended")

func (c *Conn) abandonAll() {
	for _, st := range c.streams {
		c.abandon(st, errConnectionEnded)
	}
}

func (c *Conn) closeIfDone() {
	if c.stage == stopped && c.handlers == 0 && !c.writing {
		c.stage, c.failed = closed, true
		go c.transport.Close()
	}
}
