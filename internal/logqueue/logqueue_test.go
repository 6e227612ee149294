package logqueue

import (
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// start returns a queue whose goroutine ends with the test.
func start(t *testing.T, out io.Writer) *Queue {
	q := New(out, func(lines int64) []byte { return fmt.Appendf(nil, "dropped %d\n", lines) })
	t.Cleanup(func() { close(q.wake) })
	return q
}

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestLinesArriveWholeAndInOrder(t *testing.T) {
	var got, want strings.Builder
	q := start(t, writerFunc(func(p []byte) (int, error) {
		if p[len(p)-1] != '\n' || len(p) > atomicWrite && countLines(p) > 1 {
			t.Errorf("a write of %d bytes could be torn", len(p))
		}
		return got.Write(p)
	}))
	for i := range 400 {
		_, _ = fmt.Fprintln(io.MultiWriter(q, &want), i, strings.Repeat("x", i*i%5000))
	}
	q.Flush(time.Minute)
	if got.String() != want.String() {
		t.Errorf("the %d bytes that arrived are not the %d that were sent", got.Len(), want.Len())
	}
}

func TestAStuckOutputCostsCountedLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got strings.Builder
		resume, before := make(chan struct{}), Dropped()
		q := start(t, writerFunc(func(p []byte) (int, error) {
			<-resume
			return got.Write(p)
		}))
		_, _ = io.WriteString(q, "first\n")
		q.Flush(time.Second) // This gives up, with the first line in the output's hands.
		line := strings.Repeat("x", 1023) + "\n"
		for range limit/len(line) + 7 {
			_, _ = io.WriteString(q, line)
		}
		if n := Dropped() - before; n != 7 {
			t.Errorf("%d lines are counted as dropped; want 7", n)
		}
		close(resume)
		synctest.Wait()
		_, _ = io.WriteString(q, "last\n")
		q.Flush(time.Second)
		if want := "first\n" + strings.Repeat(line, limit/len(line)) + "dropped 7\nlast\n"; got.String() != want {
			t.Errorf("got %d bytes that end in %q", got.Len(), got.String()[got.Len()-30:])
		}
	})
}

func TestAFailingOutputCostsCountedLines(t *testing.T) {
	var got strings.Builder
	room, before := len("one\ntw"), Dropped()
	q := start(t, writerFunc(func(p []byte) (int, error) {
		n, _ := got.Write(p[:min(len(p), room)])
		room -= n
		if n < len(p) {
			return n, syscall.ENOSPC
		}
		return n, nil
	}))
	for _, line := range []string{"one\n", "two\n", "three\n"} {
		_, _ = io.WriteString(q, line)
		q.Flush(time.Minute)
	}
	room = 100
	_, _ = io.WriteString(q, "four\n")
	q.Flush(time.Minute)
	if n := Dropped() - before; n != 2 || got.String() != "one\ntw\ndropped 2\nfour\n" {
		t.Errorf("got %q, and %d lines counted as dropped", &got, n)
	}
}

func TestALineAllocatesNothing(t *testing.T) {
	q, line := start(t, io.Discard), []byte("line\n")
	if allocations := testing.AllocsPerRun(1000, func() { _, _ = q.Write(line) }); allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}
