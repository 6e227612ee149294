package body

import (
	"bytes"
	"context"
	"io"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func TestEveryReaderGetsTheWholeBody(t *testing.T) {
	for _, size := range sizes {
		for _, length := range []int64{int64(size), message.Unknown} {
			m, content := newLimit(1<<20).memory, text(size)
			s := newSpool(t, m, 1<<20)
			early := s.reader()
			streamed := make(chan []byte)
			go func() { all, _ := io.ReadAll(iotest.OneByteReader(early)); streamed <- all }()
			equal(t, "obstacle", s.Expect(length), vocab.None)
			equal(t, "obstacle", s.feed(content), vocab.None)
			late := s.reader()
			b := s.finish()
			equal(t, "the early reader's bytes", string(<-streamed), string(content))
			equal(t, "the body", contentOf(b), string(content))
			b.Release()
			equal(t, "error of the late reader", iotest.TestReader(late, content), nil)
			equal(t, "trailer", late.Trailer().Get("X-Sum"), "1")

			_, _ = early.Close(), early.Close()
			equal(t, "the memory is held for the last reader", m.Used() > 0, size > 0)
			_ = late.Close()
			equal(t, "bytes at rest", m.InFlight()+m.Promised()+m.Used(), 0)
		}
	}
}

func TestMemoryIsTakenAsBytesArrive(t *testing.T) {
	budget := newLimit(10 * chunk)
	m := budget.memory
	s := newSpool(t, m, 1<<20)
	equal(t, "obstacle", s.Expect(8*chunk), vocab.None)
	equal(t, "promised", m.Promised(), 8*chunk)
	equal(t, "in flight before the first byte", m.InFlight(), 0)
	s.feed(text(2*chunk + 1))
	equal(t, "room made", budget.balanced, 3*chunk)
	equal(t, "obstacle to a second body", newSpool(t, m, 1<<20).Expect(3*chunk), vocab.NoMemory)
	s.Slide(vocab.TooLarge)
	equal(t, "promised once it slides", m.Promised(), 3*chunk)
}

func TestObstacles(t *testing.T) {
	for name, tc := range map[string]struct {
		budget, maxSize, length int64
		admitted                int64
		want                    vocab.Reason
	}{
		"refused by its length":  {1 << 20, 1 << 20, 9 * chunk, 8 * chunk, vocab.NotAdmitted},
		"refused as it grows":    {1 << 20, 1 << 20, message.Unknown, 8 * chunk, vocab.NotAdmitted},
		"out of memory":          {4 * chunk, 1 << 20, message.Unknown, 1 << 20, vocab.NoMemory},
		"too large":              {1 << 20, 4 * chunk, message.Unknown, 4 * chunk, vocab.TooLarge},
		"one chunk asks nothing": {0, 1 << 20, chunk, 0, vocab.None},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSpool(t, newLimit(tc.budget).memory, tc.maxSize)
			s.admitted = tc.admitted
			got := s.Expect(tc.length)
			if tc.length == message.Unknown {
				got = s.feed(text(9 * chunk))
			}
			equal(t, "obstacle", got, tc.want)
		})
	}
}

func TestLastBytesWaitForComplete(t *testing.T) {
	s := newSpool(t, newLimit(0).memory, 1<<20)
	r := s.reader()
	s.Expect(5)
	s.feed(text(5))
	equal(t, "ready", r.Ready(), false)
	s.finish()
	equal(t, "ready", r.Ready(), true)
}

func TestBodyThatBreaksItsLengthFails(t *testing.T) {
	for content, want := range map[string]error{"abc": io.ErrUnexpectedEOF, "abcdef": errTooLong} {
		s := newSpool(t, newLimit(0).memory, 1<<20)
		r := s.reader()
		s.Expect(5)
		var err error
		for src := bytes.NewReader([]byte(content)); err == nil; {
			_, err = s.Receive(src)
		}
		equal(t, "the writer's error", err, want)
		s.Close()
		_, err = io.ReadAll(r)
		equal(t, "the reader's error", err, io.ErrUnexpectedEOF)
	}
}

func TestWhoGetsAReader(t *testing.T) {
	s := newSpool(t, newLimit(0).memory, 1<<20)
	s.reader()
	_, err := s.NewReader(1)
	equal(t, "beyond the limit", err, ErrTooMany)
	s.Slide(vocab.TooLarge)
	_, err = s.NewReader(2)
	equal(t, "once it slides", err, ErrTooLate)

	s = newSpool(t, newLimit(0).memory, 1<<20)
	s.Complete(nil)
	_, err = s.NewReader(2)
	equal(t, "after the end", err, ErrTooLate)
}

func TestSlidingSpoolKeepsPaceWithTheFastestReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, content := newLimit(8*chunk).memory, text(40*chunk)
		s := newSpool(t, m, 4*chunk)
		fast, slow := s.reader(), s.reader()
		s.Slide(vocab.TooLarge)
		go func() {
			s.feed(content)
			s.Close()
		}()
		synctest.Wait()
		equal(t, "read ahead", s.size, chunk)

		got := make([]byte, 30*chunk)
		_, err := io.ReadFull(fast, got)
		equal(t, "error", err, nil)
		equal(t, "bytes", string(got), string(content[:len(got)]))
		synctest.Wait()
		equal(t, "within the budget", m.InFlight() <= 9*chunk, true)
		_, err = slow.Read(got)
		equal(t, "error of the slow reader", err, ErrLeftBehind)

		_, _ = slow.Close(), fast.Close()
		synctest.Wait()
		equal(t, "abandoned", s.abandoned, 1)
		equal(t, "bytes at rest", m.InFlight(), 0)
	})
}

func TestReadersStayTogetherWithoutMemoryForAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, content := newLimit(0).memory, text(40*chunk)
		s := newSpool(t, m, 4*chunk)
		fast, late := s.reader(), s.reader()
		s.Slide(vocab.NoMemory)
		go func() {
			s.feed(content)
			s.Complete(nil)
		}()
		go func() { _, _ = io.Copy(io.Discard, fast) }()
		time.Sleep(maxStall / 2)
		got, err := io.ReadAll(late)
		equal(t, "error", err, nil)
		equal(t, "bytes", string(got), string(content))
	})
}

func TestWaitsEndWithTheirCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for name, end := range map[string]func(*testSpool, context.CancelFunc){
			"complete":  func(s *testSpool, _ context.CancelFunc) { s.finish() },
			"sliding":   func(s *testSpool, _ context.CancelFunc) { s.Slide(vocab.TooLarge) },
			"cut short": func(s *testSpool, _ context.CancelFunc) { s.Close() },
			"cancelled": func(_ *testSpool, cancel context.CancelFunc) { cancel() },
		} {
			s := newSpool(t, newLimit(0).memory, 1<<20)
			ctx, cancel := context.WithCancel(t.Context())
			r, whole := s.reader(), make(chan bool)
			go func() { _, obstacle := r.AwaitLength(ctx); whole <- obstacle == vocab.None }()
			synctest.Wait()
			end(s, cancel)
			equal(t, name, <-whole, name == "complete")
			cancel()
		}

		r, failed := newSpool(t, newLimit(0).memory, 1<<20).reader(), make(chan error)
		go func() { _, err := r.Read(make([]byte, 1)); failed <- err }()
		synctest.Wait()
		_ = r.Close()
		equal(t, "error of an interrupted Read", <-failed, message.ErrClosed)
	})
}
