package h2

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/net/http2"
)

// Errors that end the connection.
const (
	errProtocol    = http2.ConnectionError(http2.ErrCodeProtocol)
	errFlowControl = http2.ConnectionError(http2.ErrCodeFlowControl)
	errExcess      = http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
)

// A frame that carries no request or content costs credit, and a connection that has
// none left is ended. Credit comes back with time, and with each frame of content.
const (
	maxCredit       = 1000
	creditPerSecond = 100
	// A client may answer each frame of content with a ping.
	contentCredit = 2
	// Window updates are free as far as the content that was sent calls for them. A client
	// may send them long after, and one for each window and each small read.
	bytesPerUpdate = 512
)

func (c *Conn) spend(cost int) { c.credit -= cost }
func (c *Conn) earn(n int)     { c.credit = min(c.credit+n, maxCredit) }

// Resets have an allowance of their own, because each may have started a fetch. It comes
// back with time too, and with each response. Giving up on a stream that has been open
// for longWait is no abuse.
const (
	maxResets = 500
	longWait  = 500 * time.Millisecond
)

func (c *Conn) allowResets(n int) { c.resets = min(c.resets+n, maxResets) }

// countReset stops taking new streams from a client that is over its allowance.
func (c *Conn) countReset() {
	c.resets--
	if c.resets >= 0 {
		return
	}
	c.spend(1)
	if c.stage < refusing {
		c.goAway(http2.ErrCodeEnhanceYourCalm)
	}
}

// readFrame reads and handles one frame. It returns the stream that this has opened, if any.
func (c *Conn) readFrame() (opened *Stream, err error) {
	header, err := c.framer.ReadFrameHeader()
	if err != nil {
		return nil, err
	}
	frame, err := c.framer.ReadFrameForHeader(header)
	if !c.greeted && header.Type != http2.FrameSettings {
		return nil, errProtocol
	}
	c.greeted = true
	var complete bool
	if err == nil {
		complete, err = c.readBlock(frame)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		err = c.handleMalformed(header, err)
	case complete:
		c.blockSince = 0
		opened, err = c.handleBlock()
	default:
		err = c.handle(frame)
	}
	if err == nil && opened == nil && c.credit < 0 {
		err = errExcess
	}
	c.awaitRoom()
	return opened, err
}

// handleMalformed acts on an error of the framer. An error in a HEADERS frame leaves HPACK's
// state unknown, and so ends the whole connection.
func (c *Conn) handleMalformed(header http2.FrameHeader, err error) error {
	streamErr, ok := errors.AsType[http2.StreamError](err)
	switch {
	case !ok:
		return err
	case header.Type == http2.FrameHeaders || c.isIdle(header.StreamID):
		return errProtocol
	}
	c.refuse(header.StreamID, streamErr.Code)
	return nil
}

func (c *Conn) handle(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		c.blockSince = c.now + 1
	case *http2.ContinuationFrame:
	case *http2.DataFrame:
		return c.handleData(f)
	case *http2.WindowUpdateFrame:
		if c.updatesDue > 0 {
			c.updatesDue--
		} else {
			c.spend(1)
		}
		return c.handleWindowUpdate(f)
	case *http2.RSTStreamFrame:
		if c.isIdle(f.StreamID) {
			return errProtocol
		}
		st := c.streams[f.StreamID]
		if st == nil || c.now-st.opened < longWait {
			c.countReset()
		}
		if st != nil {
			c.abandon(st, errStreamReset)
		}
	case *http2.SettingsFrame:
		c.spend(1 + f.NumSettings())
		if f.IsAck() {
			return nil
		}
		if err := f.ForeachSetting(c.applySetting); err != nil {
			return err
		}
		return c.framer.WriteSettingsAck()
	case *http2.PingFrame:
		c.spend(1)
		if !f.IsAck() {
			return c.framer.WritePing(true, f.Data)
		}
	case *http2.PriorityFrame:
		c.spend(1)
		if f.StreamDep == f.StreamID {
			return errProtocol
		}
	case *http2.PushPromiseFrame:
		return errProtocol
	default: // GOAWAY too: Larder opens no streams, and the client will close
		c.spend(1)
	}
	return nil
}

// isIdle reports whether the client has yet to use a stream.
func (c *Conn) isIdle(id uint32) bool { return id > c.lastID || id%2 == 0 }

func (c *Conn) applySetting(s http2.Setting) error {
	if err := s.Valid(); err != nil {
		return err
	}
	switch s.ID {
	case http2.SettingHeaderTableSize:
		c.encoder.hpack.SetMaxDynamicTableSize(s.Val)
	case http2.SettingInitialWindowSize:
		change := int64(s.Val) - c.streamOutflow
		c.streamOutflow = int64(s.Val)
		for _, st := range c.streams {
			st.outflow += change
			if st.outflow > maxWindow {
				return errFlowControl
			}
			st.changed.Broadcast()
		}
	default:
	}
	return nil
}

func (c *Conn) handleWindowUpdate(f *http2.WindowUpdateFrame) error {
	switch st := c.streams[f.StreamID]; {
	case f.StreamID == 0:
		c.outflow += int64(f.Increment)
		if c.outflow > maxWindow {
			return errFlowControl
		}
		c.wakeSenders()
	case c.isIdle(f.StreamID):
		return errProtocol
	case st != nil:
		st.outflow += int64(f.Increment)
		if st.outflow > maxWindow {
			c.refuse(st.id, http2.ErrCodeFlowControl)
		}
		st.changed.Broadcast()
	}
	return nil
}

func (c *Conn) handleData(f *http2.DataFrame) error {
	size, data := int(f.Length), f.Data() // padding counts for flow control
	if c.isIdle(f.StreamID) {
		return errProtocol
	}
	if !c.inflow.take(size) {
		return errFlowControl
	}
	if len(data) == 0 {
		c.spend(1)
	}
	kept := 0
	switch st := c.streams[f.StreamID]; {
	case st == nil && c.ignores(f.StreamID):
	case st == nil || st.gotEnd:
		c.refuse(f.StreamID, http2.ErrCodeStreamClosed)
	case !st.body.inflow.take(size):
		c.refuse(st.id, http2.ErrCodeFlowControl)
	case st.req.Length >= 0 && st.body.received+int64(len(data)) > st.req.Length:
		c.refuse(st.id, http2.ErrCodeProtocol)
	default:
		kept = st.body.add(data, size)
		if f.StreamEnded() {
			st.endRequest(nil)
		}
	}
	c.giveBack(0, &c.inflow, size-kept)
	return nil
}

// refuse resets a stream for the client's fault.
func (c *Conn) refuse(id uint32, code http2.ErrCode) {
	c.countReset()
	if st := c.streams[id]; st != nil {
		c.reset(st, code)
	} else {
		c.writeReset(id, code)
	}
}

func (c *Conn) reset(st *Stream, code http2.ErrCode) {
	if st.err == nil {
		c.writeReset(st.id, code)
		c.abandon(st, errStreamReset)
	}
}

func (c *Conn) writeReset(id uint32, code http2.ErrCode) {
	_ = c.framer.WriteRSTStream(id, code)
	if len(c.ignored) == maxHandlers {
		c.ignored = slices.Delete(c.ignored, 0, 1)
	}
	c.ignored = append(c.ignored, id)
}

// ignores reports whether the client may not yet know that a stream is over.
func (c *Conn) ignores(id uint32) bool {
	return c.stage >= refusing && id > c.lastServed || slices.Contains(c.ignored, id)
}

var errStreamReset = errors.New("the stream was reset")

// abandon closes a stream, and fails all that its handler does with it from now on.
func (c *Conn) abandon(st *Stream, cause error) {
	st.err = cause
	delete(c.streams, st.id)
	st.changed.Broadcast()
	if st.cancel != nil {
		st.cancel()
	}
}
