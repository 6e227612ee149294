package h2

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// wire is a Transport in memory. Tests run under synctest, whose Wait returns once
// the connection has done all that it can.
type wire struct {
	conn *Conn

	mu                          sync.Mutex
	changed                     sync.Cond
	in, out                     bytes.Buffer
	held                        []byte
	writes                      int
	full                        bool // the socket takes nothing
	ended, interrupted, isReset bool
	closed                      bool
}

func (w *wire) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
	w.changed.Broadcast()
}

func (w *wire) Read(p []byte) (int, error) {
	w.conn.Flush()
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.in.Len() == 0 && !w.ended && !w.interrupted {
		w.changed.Wait()
	}
	if w.interrupted {
		return 0, io.ErrClosedPipe
	}
	return w.in.Read(p)
}

func (w *wire) StartWrite(p []byte) (done bool, err error) {
	w.change(func() {
		w.writes++
		if w.full {
			w.held = bytes.Clone(p)
		} else {
			w.out.Write(p)
			done = true
		}
	})
	return done, nil
}

func (w *wire) FinishWrite() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.full && !w.isReset {
		w.changed.Wait()
	}
	if w.isReset {
		return io.ErrClosedPipe
	}
	w.out.Write(w.held)
	return nil
}

func (w *wire) Interrupt() { w.change(func() { w.interrupted = true }) }
func (w *wire) Reset()     { w.change(func() { w.interrupted, w.isReset = true, true }) }
func (w *wire) Close()     { w.change(func() { w.closed = true }) }

// site answers by the path: /N with so many bytes, /wait not at all, /echo with the
// request, and /ignore without reading its body.
type site struct{}

type zeros int64

func (z zeros) Len() int64             { return int64(z) }
func (z zeros) At(offset int64) []byte { return make([]byte, min(int64(z)-offset, 64<<10)) }

func (site) ServeStream(st *Stream, req *message.Request, problem Problem) {
	switch size, err := strconv.ParseInt(strings.TrimPrefix(req.Target, "/"), 10, 22); {
	case problem != Fine:
		_, _ = st.Stream(message.Text(400, fmt.Sprint("problem ", problem)), nil)
	case err == nil && size >= 0:
		_ = st.Send(message.NewHead(&message.Response{Status: 200, Length: size}), nil, zeros(size))
	case req.Target == "/wait":
		<-st.WillWait().Done()
	case req.Target == "/echo" && req.Body != nil:
		_, _ = st.Stream(&message.Response{Status: 200, Length: message.Unknown, Body: req.Body}, nil)
	default:
		_, _ = st.Stream(&message.Response{Status: 200, Header: req.Header.Without("Content-Length")}, nil)
	}
}

const timeout = time.Minute

// peer is a client that writes frames itself.
type peer struct {
	*http2.Framer
	*wire
	t       *testing.T
	now     time.Duration
	pending bytes.Buffer // frames that are written, and not yet sent
	block   bytes.Buffer
	encoder *hpack.Encoder
}

func newPeer(t *testing.T) *peer {
	p := &peer{t: t, wire: &wire{}}
	p.changed.L = &p.mu
	p.conn = New(p.wire, site{}, &Options{HeaderTimeout: timeout / 6, ClientTimeout: timeout, IdleTimeout: 2 * timeout, MaxHeader: 64 << 10}, 0)
	p.Framer, p.encoder = http2.NewFramer(&p.pending, &p.out), hpack.NewEncoder(&p.block)
	p.ReadMetaHeaders, p.AllowIllegalWrites = hpack.NewDecoder(tableSize, nil), true
	go p.conn.Serve()
	return p
}

// connected runs a script on a connection that has exchanged its settings. At the end
// the client leaves, and nothing may be left of the connection.
func connected(t *testing.T, script func(p *peer), settings ...http2.Setting) {
	synctest.Test(t, func(t *testing.T) {
		p := newPeer(t)
		p.pending.WriteString(http2.ClientPreface)
		_ = p.WriteSettings(settings...)
		p.expect("SETTINGS, WINDOW 0 2031617, SETTINGS")
		script(p)
		p.leave()
	})
}

func (p *peer) leave() {
	p.change(func() { p.ended, p.full = true, false })
	synctest.Wait()
	if !p.closed || p.conn.handlers != 0 || len(p.conn.streams)+len(p.conn.senders)+len(p.conn.crowded) != 0 {
		p.t.Errorf("closed: %v, with %d handlers and %d streams", p.closed, p.conn.handlers, len(p.conn.streams))
	}
}

func (p *peer) encode(fields ...string) []byte {
	p.block.Reset()
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		_ = p.encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
	}
	return p.block.Bytes()
}

func (p *peer) headers(id uint32, ends bool, fields ...string) {
	block := p.encode(fields...)
	first := block[:min(len(block), maxFrame)]
	_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: first, EndStream: ends, EndHeaders: len(first) == len(block)})
	for rest := block[len(first):]; len(rest) > 0; rest = rest[min(len(rest), maxFrame):] {
		_ = p.WriteContinuation(id, len(rest) <= maxFrame, rest[:min(len(rest), maxFrame)])
	}
}

func (p *peer) get(id uint32, path string, fields ...string) {
	p.headers(id, true, append([]string{":method=GET", ":scheme=https", ":authority=a", ":path=" + path}, fields...)...)
}

func (p *peer) post(id uint32, path string, fields ...string) {
	p.headers(id, false, append([]string{":method=POST", ":scheme=https", ":authority=a", ":path=" + path}, fields...)...)
}

// pass lets time go by, in steps as the server's reaper takes them.
func (p *peer) pass(d time.Duration, draining bool) {
	p.send()
	for end := p.now + d; p.now < end; synctest.Wait() {
		p.now += max(d/20, 100*time.Millisecond)
		p.conn.Visit(p.now, draining)
	}
}

func (p *peer) send() {
	p.change(func() { _, _ = p.pending.WriteTo(&p.in) })
	synctest.Wait()
}

// exchange sends what has been written, and describes the frames that come back. A dot
// marks the end of a stream.
func (p *peer) exchange() (frames []string) {
	p.send()
	for {
		frame, err := p.ReadFrame()
		if errors.Is(err, io.EOF) {
			return frames
		} else if err != nil {
			p.t.Fatal(err)
		}
		text := frame.Header().Type.String()
		switch f := frame.(type) {
		case *http2.MetaHeadersFrame:
			text = fmt.Sprint("HEADERS ", f.StreamID)
			for _, field := range f.Fields {
				text += fmt.Sprintf(" %s=%.40s", field.Name, field.Value)
			}
		case *http2.DataFrame:
			text = fmt.Sprint("DATA ", f.StreamID, " ", len(f.Data()))
		case *http2.RSTStreamFrame:
			text = fmt.Sprint("RESET ", f.StreamID, " ", f.ErrCode)
		case *http2.WindowUpdateFrame:
			text = fmt.Sprint("WINDOW ", f.StreamID, " ", f.Increment)
		case *http2.GoAwayFrame:
			text = fmt.Sprint("GOAWAY ", f.LastStreamID, " ", f.ErrCode)
		}
		if ender, ok := frame.(interface{ StreamEnded() bool }); ok && ender.StreamEnded() {
			text += "."
		}
		frames = append(frames, text)
	}
}

func (p *peer) expect(want string) {
	p.t.Helper()
	if got := strings.Join(p.exchange(), ", "); got != want {
		p.t.Errorf(" got %.600s\nwant %s", got, want)
	}
}

func (p *peer) expectLast(want string) {
	p.t.Helper()
	if frames := p.exchange(); len(frames) == 0 || frames[len(frames)-1] != want {
		p.t.Errorf("%d frames end in %q; want %s", len(frames), frames[max(len(frames)-2, 0):], want)
	}
}

func (p *peer) expectClosed(want bool) {
	p.t.Helper()
	p.send()
	if p.closed != want {
		p.t.Errorf("closed is %v", p.closed)
	}
}
