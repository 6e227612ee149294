package h2

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
)

func window(size uint32) http2.Setting {
	return http2.Setting{ID: http2.SettingInitialWindowSize, Val: size}
}

func TestAnswersToOneReadLeaveInOneWrite(t *testing.T) {
	connected(t, func(p *peer) {
		p.get(1, "/1")
		p.get(3, "/0")
		p.headers(5, true, ":method=HEAD", ":scheme=https", ":path=/9")
		before := p.writes
		p.expect("HEADERS 1 :status=200 content-length=1, DATA 1 1., HEADERS 3 :status=200 content-length=0., HEADERS 5 :status=200 content-length=9.")
		if n := p.writes - before; n != 1 {
			t.Errorf("%d writes", n)
		}
	})
}

func TestFieldsSurviveBothWays(t *testing.T) {
	for _, size := range []uint32{0, 100, tableSize} {
		connected(t, func(p *peer) {
			for i := range 200 {
				id, long := uint32(2*i+1), strings.Repeat("x", 40+i*150)
				p.get(id, "/", "cookie=a=1", fmt.Sprint("x-n=", i%60), "cookie=b=2", "age=1", "date=2", "etag=3", "last-modified=4", "expires=5",
					"content-range=6", "cache-status=7", "set-cookie=8", "x-long="+long, "etag="+long)
				p.expect(fmt.Sprintf("HEADERS %d :status=200 x-n=%d age=1 date=2 etag=3 last-modified=4 expires=5 content-range=6 cache-status=7 "+
					"set-cookie=8 x-long=%.40s etag=%.40[3]s cookie=a=1; b=2 content-length=0.", id, i%60, long))
			}
		}, http2.Setting{ID: http2.SettingHeaderTableSize, Val: size})
	}
}

func TestAStreamThatWaitsHoldsUpNoOther(t *testing.T) {
	connected(t, func(p *peer) {
		p.get(1, "/wait")
		p.get(3, "/25")
		p.post(5, "/wait")
		_ = p.WriteData(5, false, make([]byte, maxFrame))
		p.expect("HEADERS 3 :status=200 content-length=25, DATA 3 10")
		p.get(7, "/5")
		p.expect("HEADERS 7 :status=200 content-length=5, DATA 7 5.")
		_ = p.WriteSettings(window(4)) // the stream's window is now -6
		_ = p.WriteWindowUpdate(3, 8)
		p.expect("SETTINGS, DATA 3 2")
		_ = p.WriteWindowUpdate(3, 100)
		p.expect("DATA 3 13.")
	}, window(10))
}

func TestStreamsTakeTheConnectionInTurn(t *testing.T) {
	connected(t, func(p *peer) {
		p.get(1, "/2000000")
		p.expectLast("DATA 1 16383")
		p.get(3, "/5")
		p.expect("HEADERS 3 :status=200 content-length=5")
		_ = p.WriteWindowUpdate(0, 2*maxFrame)
		p.expect("DATA 1 1, DATA 3 5., DATA 1 16384, DATA 1 16378")

		p.change(func() { p.full = true })
		_ = p.WriteWindowUpdate(0, 1<<30)
		p.send()
		p.get(5, "/5")
		p.send()
		if queued := len(p.held) + p.conn.queued(); queued > highWater+3*maxFrame {
			t.Errorf("%d bytes are queued", queued)
		}
		p.change(func() { p.full = false })
		if frames := p.exchange(); !slices.Contains(frames[:16], "DATA 5 5.") {
			t.Errorf("the small response comes at %d of %d frames", slices.Index(frames, "DATA 5 5."), len(frames))
		}
	}, window(maxWindow))
}

func TestFlowControlIsExact(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		connected(t, func(p *peer) {
			windows, left := map[uint32]int{0: initialWindow}, map[uint32]int{}
			for id := uint32(1); id < 20; id += 2 {
				windows[id], left[id] = 1000, 1+random.IntN(200_000)
				p.get(id, fmt.Sprint("/", left[id]))
			}
			for len(left) > 0 {
				for _, frame := range p.exchange() {
					var id uint32
					var n int
					if _, err := fmt.Sscanf(frame, "DATA %d %d", &id, &n); err != nil {
						continue
					}
					windows[0], windows[id], left[id] = windows[0]-n, windows[id]-n, left[id]-n
					if windows[0] < 0 || windows[id] < 0 || strings.HasSuffix(frame, ".") != (left[id] == 0) {
						t.Fatalf("seed %d: %s leaves %d bytes, and windows of %d and %d", seed, frame, left[id], windows[0], windows[id])
					}
					if left[id] == 0 {
						delete(left, id)
					}
				}
				for id := range left {
					if windows[0] > 0 && windows[id] > 0 {
						t.Fatalf("seed %d: stream %d waits with open windows", seed, id)
					}
				}
				for _, id := range []uint32{0, uint32(1 + 2*random.IntN(10)), uint32(1 + 2*random.IntN(10))} {
					more := 1 + random.IntN(40_000)
					windows[id] += more
					_ = p.WriteWindowUpdate(id, uint32(more))
				}
			}
		}, window(1000))
	}
}

func TestUploads(t *testing.T) {
	connected(t, func(p *peer) {
		p.post(1, "/echo")
		_ = p.WriteDataPadded(1, false, []byte("abc"), make([]byte, 9))
		p.expect("HEADERS 1 :status=200, DATA 1 3")
		p.headers(1, true, "x-sum=1")
		p.expect("HEADERS 1 x-sum=1.")

		p.post(3, "/ignore")
		p.expect("HEADERS 3 :status=200 content-length=0., RESET 3 NO_ERROR")
		for range ConnectionWindow / 8 / maxFrame { // these were on their way
			_ = p.WriteData(3, false, make([]byte, maxFrame))
		}
		p.expect("WINDOW 0 262157")

		p.post(5, "/wait")
		for range StreamWindow / maxFrame {
			_ = p.WriteData(5, false, make([]byte, maxFrame))
		}
		p.expect("")
		_ = p.WriteData(5, false, []byte("x"))
		p.expect("RESET 5 FLOW_CONTROL_ERROR, WINDOW 0 524289")

		p.post(7, "/echo", "content-length=4")
		_ = p.WriteData(7, true, []byte("abc"))
		p.expectLast("RESET 7 PROTOCOL_ERROR")
	})
}

func TestLimitOnStreams(t *testing.T) {
	connected(t, func(p *peer) {
		for i := range uint32(MaxStreams + 1) {
			p.get(2*i+1, "/wait")
		}
		p.expect("RESET 501 REFUSED_STREAM")
		_ = p.WriteRSTStream(1, http2.ErrCodeCancel)
		p.get(503, "/0")
		p.expect("HEADERS 503 :status=200 content-length=0.")
	})
}

func TestLimitOnAHeader(t *testing.T) {
	connected(t, func(p *peer) {
		p.get(1, "/0", "a="+strings.Repeat("a", 70<<10))
		p.expectLast("DATA 1 0.")
		p.get(3, "/0", slices.Repeat([]string{"a=" + strings.Repeat("a", 2000)}, 5000)...) // a byte each on the wire
		p.expectLast("DATA 3 0.")
		p.get(5, "/0", "a="+strings.Repeat("a", 60<<10))
		p.expect("HEADERS 5 :status=200 content-length=0.")
	})
}

func TestFloodsEndTheConnection(t *testing.T) {
	for name, frame := range map[string]func(p *peer, id uint32){
		"PING":          func(p *peer, _ uint32) { _ = p.WritePing(false, [8]byte{}) },
		"SETTINGS":      func(p *peer, _ uint32) { _ = p.WriteSettings() },
		"PRIORITY":      func(p *peer, id uint32) { _ = p.WritePriority(id, http2.PriorityParam{}) },
		"WINDOW_UPDATE": func(p *peer, _ uint32) { _ = p.WriteWindowUpdate(0, 1) },
		"empty DATA":    func(p *peer, _ uint32) { _ = p.WriteData(1, false, nil) },
		"unknown":       func(p *peer, _ uint32) { _ = p.WriteRawFrame(0xee, 0, 0, nil) },
		"malformed":     func(p *peer, id uint32) { p.get(id, "") },
		"rapid reset": func(p *peer, id uint32) {
			p.get(id, "/wait")
			_ = p.WriteRSTStream(id, http2.ErrCodeCancel)
		},
		"provoked reset": func(p *peer, id uint32) {
			p.get(id, "/wait")
			_ = p.WriteWindowUpdate(id, 0)
		},
		"CONTINUATION": func(p *peer, id uint32) {
			if id == 3 {
				_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 3})
			}
			_ = p.WriteContinuation(3, false, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			connected(t, func(p *peer) {
				p.post(1, "/wait")
				for i := range uint32(maxCredit + 1) {
					frame(p, 2*i+3)
				}
				if frames := p.exchange(); !slices.ContainsFunc(frames, func(f string) bool { return strings.HasSuffix(f, "ENHANCE_YOUR_CALM") }) {
					t.Errorf("%d frames, and no GOAWAY", len(frames))
				}
				_ = p.WriteRSTStream(1, http2.ErrCodeCancel)
				p.pass(time.Second, false)
				p.expectClosed(true)
			})
		})
	}
}

func TestTooManyResetsLetOpenStreamsFinish(t *testing.T) {
	connected(t, func(p *peer) {
		p.post(1, "/echo")
		id := uint32(3)
		for ; id < 3+6*maxResets; id += 6 { // each hit pays for one reset, not two
			p.get(id, "/1")
			for _, abandoned := range []uint32{id + 2, id + 4} {
				p.get(abandoned, "/wait")
				_ = p.WriteRSTStream(abandoned, http2.ErrCodeCancel)
			}
			p.send()
		}
		p.expectLast("GOAWAY 3001 ENHANCE_YOUR_CALM")
		_ = p.WriteData(1, true, []byte("abc"))
		p.expect("DATA 1 3.")
	})
}

func TestDeadlinesDuringAnOutageAreNoFlood(t *testing.T) {
	connected(t, func(p *peer) {
		for first := uint32(1); first < 8000; first += 400 {
			for id := first; id < first+400; id += 2 {
				p.get(id, "/wait")
			}
			p.pass(longWait, false)
			for id := first; id < first+400; id += 2 {
				_ = p.WriteRSTStream(id, http2.ErrCodeCancel)
			}
		}
		p.expect("")
	})
}

func TestAByteAtATimeKeepsNoResponseAlive(t *testing.T) {
	for id, size := range map[uint32]uint32{1: 1, 0: maxWindow} {
		connected(t, func(p *peer) {
			p.get(1, "/100000")
			for range 3 {
				p.pass(timeout/4, false)
				_ = p.WriteWindowUpdate(id, 1)
				p.expectLast("DATA 1 1")
			}
			p.pass(timeout*3/4, false)
			p.expect("RESET 1 CANCEL")
		}, window(size))
	}
}

func TestAnUploadIsNotBlamedForOthersOrForSilence(t *testing.T) {
	connected(t, func(p *peer) {
		p.post(1, "/echo", "content-type=application/grpc")
		p.expect("HEADERS 1 :status=200")
		p.pass(3*timeout, false)
		for id := uint32(3); id < 11; id += 2 {
			p.post(id, "/wait")
			for range StreamWindow / maxFrame {
				_ = p.WriteData(id, false, make([]byte, maxFrame))
			}
		}
		p.post(11, "/echo", "content-length=1")
		p.pass(3*timeout, false)
		p.expect("HEADERS 11 :status=200")
	})
}

func TestABacklogKeepsItsBytesAndNoMoreMemory(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var b backlog
	var want bytes.Buffer
	for range 2000 {
		p := make([]byte, random.IntN(3*blockSize))
		if random.IntN(2) == 0 {
			for i := range p {
				p[i] = byte(random.Uint32())
			}
			b.write(p)
			want.Write(p)
		} else if n := b.read(p); !bytes.Equal(p[:n], want.Next(len(p))) || len(b.blocks) > (want.Len()+blockSize-1)/blockSize+min(want.Len(), 1) {
			t.Fatalf("read %d of %d bytes, and %d blocks hold %d", n, len(p), len(b.blocks), want.Len())
		}
	}
}

func TestOrdinaryOverheadIsNoFlood(t *testing.T) {
	connected(t, func(p *peer) {
		_ = p.WriteWindowUpdate(0, 1<<30)
		p.get(1, "/2000000")
		p.expectLast("DATA 1 1152.")
		for range 2000000 / 1024 { // a slow application reads what its client has long had
			_ = p.WriteWindowUpdate(0, 1024)
			_ = p.WriteWindowUpdate(1, 1024)
		}
		for id := uint32(3); id < 5000; id += 2 { // pages are left before they have loaded
			p.get(id, "/wait")
			_ = p.WriteRSTStream(id, http2.ErrCodeCancel)
			if id%200 == 1 {
				p.pass(2*time.Second, false)
			}
		}
		p.expect("")
		p.expectClosed(false)
	}, window(maxWindow))
}

func TestAClientThatDoesNotReadIsNotReadEither(t *testing.T) {
	connected(t, func(p *peer) {
		p.change(func() { p.full = true })
		for i := range uint32(1000) {
			p.get(2*i+1, "/", "x-a="+strings.Repeat("a", 3000))
		}
		p.send()
		if p.conn.queued() > maxQueued+maxFrame || p.conn.handlers > maxHandlers {
			t.Errorf("%d bytes are queued, by %d handlers", p.conn.queued(), p.conn.handlers)
		}
		p.pass(timeout+10*time.Second, false)
		p.expectClosed(true)
	})
}

func TestStalledStreamsAreGivenUp(t *testing.T) {
	for want, begin := range map[string]func(p *peer){
		"RESET 1 CANCEL":         func(p *peer) { _ = p.WriteSettings(window(0)); p.get(1, "/5") },
		"RESET 3 CANCEL":         func(p *peer) { _ = p.WriteSettings(window(maxWindow)); p.get(3, "/100000") },
		"RESET 5 INTERNAL_ERROR": func(p *peer) { p.post(5, "/echo", "content-length=1") },
	} {
		connected(t, func(p *peer) {
			begin(p)
			p.exchange()
			p.pass(timeout-time.Second, false)
			p.expect("")
			p.pass(5*time.Second, false)
			p.expect(want)
			p.expectClosed(false)
		})
	}
}

func TestIdleConnectionsAreClosed(t *testing.T) {
	connected(t, func(p *peer) {
		p.pass(timeout/6+2*time.Second, false)
		p.expect("GOAWAY 0 NO_ERROR")
		p.expectClosed(true)
	})
	connected(t, func(p *peer) {
		p.get(1, "/wait")
		p.pass(5*timeout, false)
		_ = p.WriteRSTStream(1, http2.ErrCodeCancel)
		p.pass(timeout, false)
		_ = p.WritePing(false, [8]byte{}) // it does not keep the connection
		p.expect("PING")
		p.pass(timeout+20*time.Second, false)
		p.expect("GOAWAY 1 NO_ERROR")
		p.expectClosed(true)
	})
	connected(t, func(p *peer) {
		p.get(1, "/wait")
		_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 3})
		p.pass(timeout/6+2*time.Second, false)
		p.expectClosed(true)
	})
}

func TestDrainingFinishesWhatHasBegun(t *testing.T) {
	connected(t, func(p *peer) {
		p.post(1, "/echo")
		p.pass(100*time.Millisecond, true)
		p.get(3, "/0") // it was on its way
		p.expect("HEADERS 1 :status=200, GOAWAY 2147483647 NO_ERROR, HEADERS 3 :status=200 content-length=0.")
		p.pass(time.Second, true)
		p.post(5, "/echo")
		_ = p.WriteData(5, true, []byte("late"))
		_ = p.WriteData(1, true, []byte("abc"))
		p.expect("GOAWAY 3 NO_ERROR, DATA 1 3.")
		p.pass(100*time.Millisecond, true)
		p.expectClosed(true)
	})
}

// FuzzConn gives a connection any bytes after the preface. Whatever they are, it answers
// in well-formed frames, and is gone once the client has left.
func FuzzConn(f *testing.F) {
	f.Add([]byte("\x00\x00\x03\x01\x05\x00\x00\x00\x01\x82\x86\x84"), false)
	f.Add([]byte("\x00\x00\x09\x01\x04\x00\x00\x00\x01\x83\x86\x04\x05/echo\x00\x00\x02\x00\x00\x00\x00\x00\x01hi\x00\x00\x05\x01\x05\x00\x00\x00\x01\x00\x01a\x01b"), false)
	f.Add([]byte("\x00\x00\x0a\x01\x05\x00\x00\x00\x01\x82\x86\x04\x06/99999\x00\x00\x04\x08\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x04\x03\x00\x00\x00\x00\x01\x00\x00\x00\x08"), true)
	f.Add([]byte("\x00\x00\x02\x01\x01\x00\x00\x00\x01\x82\x86\x00\x00\x07\x09\x04\x00\x00\x00\x01\x04\x05/wait\x00\x00\x06\x04\x00\x00\x00\x00\x00\x00\x04\x00\x00\x00\x00"), true)
	f.Fuzz(func(t *testing.T, input []byte, full bool) {
		synctest.Test(t, func(t *testing.T) {
			p := newPeer(t)
			p.pending.WriteString(http2.ClientPreface)
			_ = p.WriteSettings()
			p.change(func() { p.full = full })
			for part := range slices.Chunk(input, 24) {
				p.pending.Write(part)
				p.pass(100*time.Millisecond, false)
			}
			p.leave()
			p.ReadMetaHeaders = nil // the input may have shrunk the table
			p.exchange()
		})
	})
}
