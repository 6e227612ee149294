// Package h2 serves HTTP/2 (RFC 9113) on the framer and HPACK of golang.org/x/net.
//
// A GET or HEAD is answered on the goroutine that reads the connection, and all that
// one read has produced leaves in one write. If its handler is about to wait, that
// goroutine stays with the stream and a new one takes over the reading. Only a goroutine
// of its own ever waits for the socket to take more.
package h2

import (
	"bufio"
	"io"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Transport is a client's connection, after any TLS.
type Transport interface {
	// Read must call Conn.Flush before it waits.
	io.Reader
	// StartWrite takes p, and sends as much as it can without waiting. Unless it is
	// done, FinishWrite comes next, and waits until the rest has been sent.
	StartWrite(p []byte) (done bool, err error)
	FinishWrite() error
	// Interrupt makes reads fail, and Reset writes too. Neither waits.
	Interrupt()
	Reset()
	// Close is the last call, once every handler has returned.
	Close()
}

// Handler answers requests.
type Handler interface {
	// ServeStream answers req through st. Both are lent until it returns. If problem is
	// not Fine, the request has to be refused.
	ServeStream(st *Stream, req *message.Request, problem Problem)
}

// Problem is what is wrong with a request that can still be answered.
type Problem uint8

// The problems.
const (
	Fine            Problem = iota
	TooLarge                // its header is larger than Options.MaxHeader
	ConnectionField         // it has a field that only HTTP/1 allows (RFC 9113 section 8.2.2)
)

// Options configure connections.
type Options struct {
	HeaderTimeout time.Duration // for the preface and the first request, and for any header block
	ClientTimeout time.Duration // for the client to send more of a body, or to take more of one
	IdleTimeout   time.Duration // without a stream
	MaxHeader     int           // bytes of names and values in a request's header or trailer
}

// Limits on a connection. docs/reliability.md lists them. HTTP/3 shares the exported ones.
const (
	MaxStreams = 250
	// A handler runs on after its stream has been reset, so handlers have a limit of their own.
	maxHandlers = 2 * MaxStreams

	maxFrame         = 16 << 10 // in both directions
	maxContinuations = 32
	tableSize        = 4 << 10

	initialWindow = 65535
	maxWindow     = 1<<31 - 1
	// What a client may send ahead of the upstream. A stalled upload leaves room for others.
	StreamWindow     = 512 << 10
	ConnectionWindow = 2 << 20
)

// Conn is one connection.
type Conn struct {
	transport Transport
	handler   Handler
	opts      *Options
	framer    *http2.Framer // it reads from in, and writes to the queue under mu

	// These belong to the goroutine that is reading.
	in      *bufio.Reader
	decoder *hpack.Decoder
	block   block   // the header block that is being read
	spare   *Stream // kept for reuse from the last request that was answered without waiting
	greeted bool    // the client's first SETTINGS has come

	mu         sync.Mutex
	streams    map[uint32]*Stream // those that are open and have a goroutine of their own
	handlers   int
	lastID     uint32   // the highest stream ID that the client has used
	skipped    bool     // the client has left some IDs out
	ignored    []uint32 // streams that Larder has lately reset, whose frames may be on their way
	inflow     inflow
	credit     int // see maxCredit
	resets     int // see maxResets
	updatesDue int // window updates that the client may send without spending credit

	outflow, streamOutflow int64 // the connection's window, and a new stream's
	encoder                encoder
	output
	lifecycle
}

// New returns a connection whose clock, which Visit moves on, stands at now.
func New(transport Transport, handler Handler, opts *Options, now time.Duration) *Conn {
	c := &Conn{
		transport: transport, handler: handler, opts: opts, in: bufio.NewReader(transport),
		streams: map[uint32]*Stream{}, inflow: newInflow(ConnectionWindow), credit: maxCredit, resets: maxResets,
		outflow: initialWindow, streamOutflow: initialWindow,
	}
	c.now, c.idleSince, c.water, c.room.L = now, now, highWater, &c.mu
	c.framer = http2.NewFramer(&c.output, c.in)
	c.framer.SetMaxReadFrameSize(maxFrame)
	c.framer.SetReuseFrames()
	c.decoder = hpack.NewDecoder(tableSize, c.addField)
	c.decoder.SetMaxStringLength(2 * opts.MaxHeader) // the decoder keeps a buffer of this size
	c.encoder.init()
	return c
}

// Serve reads the connection from its preface on. It may return at any time: the end
// is when the transport is closed.
func (c *Conn) Serve() {
	c.mu.Lock()
	_ = c.framer.WriteSettings(
		http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: MaxStreams},
		http2.Setting{ID: http2.SettingInitialWindowSize, Val: StreamWindow},
		http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: uint32(c.opts.MaxHeader + FieldsAllowance)},
	)
	_ = c.framer.WriteWindowUpdate(0, ConnectionWindow-initialWindow)
	c.mu.Unlock()

	preface, err := c.in.Peek(len(http2.ClientPreface))
	if err == nil && string(preface) != http2.ClientPreface {
		err = errProtocol
	}
	if err != nil {
		c.stopReading(err)
		return
	}
	_, _ = c.in.Discard(len(preface))
	c.read()
}

// read handles frames until the connection ends, or another goroutine takes over.
func (c *Conn) read() {
	for {
		st, err := c.readFrame()
		switch {
		case err != nil:
			c.stopReading(err)
			return
		case st == nil:
		case st.detached:
			go c.run(st)
		default:
			c.run(st)
			if st.detached { // the handler waited, and another goroutine is reading now
				return
			}
			c.keepSpare(st)
		}
	}
}

// run has the handler answer a stream, and resets the stream if it is then still open.
func (c *Conn) run(st *Stream) {
	c.handler.ServeStream(st, &st.req, st.problem)
	_ = st.upload.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case st.err != nil:
	case st.malformed:
		c.reset(st, http2.ErrCodeProtocol)
	case !st.sentEnd:
		c.reset(st, http2.ErrCodeInternal)
	case !st.gotEnd: // the response did not need the rest (RFC 9113 section 8.1)
		c.reset(st, http2.ErrCodeNo)
	}
	delete(c.streams, st.id)
	st.body.discard()
	if st.cancel != nil {
		st.cancel()
	}
	c.handlers--
	if c.handlers == 0 {
		c.idleSince = c.now
	}
	if st.detached {
		c.flush()
		c.closeIfDone()
	}
}
