package body

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/arena"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const chunk = 64

// limit is a Budget of so many bytes.
type limit struct {
	memory   *Memory
	bytes    int64
	balanced int64 // what was in flight at the last Balance
}

func (l *limit) Affords(_, more int64) bool { return l.memory.Promised()+more <= l.bytes }
func (l *limit) Balance()                   { l.balanced = l.memory.InFlight() }

func newLimit(bytes int64) *limit {
	l := &limit{bytes: bytes}
	l.memory = NewMemory(Options{Budget: l, ChunkSize: chunk, Arena: arena.Options{Spare: 1 << 20, Poison: true}})
	return l
}

// testSpool is a spool and its Owner.
type testSpool struct {
	Spool
	t         *testing.T
	admitted  int64 // the largest size
	abandoned int
}

func newSpool(t *testing.T, m *Memory, maxSize int64) *testSpool {
	s := &testSpool{t: t, admitted: maxSize}
	s.Start(m, maxSize, s)
	return s
}

func (s *testSpool) Admits(size int64) bool { return size <= s.admitted }
func (s *testSpool) Abandon()               { s.abandoned++ }

func (s *testSpool) reader() *Reader {
	s.t.Helper()
	r, err := s.NewReader(100)
	equal(s.t, "error of NewReader", err, nil)
	return r
}

// feed writes content that is not the end of the body, and returns the first obstacle.
func (s *testSpool) feed(content []byte) (first vocab.Reason) {
	for src := bytes.NewReader(content); src.Len() > 0 && s.AwaitDemand(); {
		if obstacle, _ := s.Receive(src); first == vocab.None {
			first = obstacle
		}
	}
	return first
}

// finish ends the body, and returns it.
func (s *testSpool) finish() Body {
	s.t.Helper()
	_, err := s.Receive(bytes.NewReader(nil))
	equal(s.t, "error at the end", err, io.EOF)
	b := s.Seal()
	s.Complete(message.Header{{Name: "X-Sum", Value: "1"}})
	s.Close()
	return b
}

func text(n int) []byte {
	random, content := rand.New(rand.NewPCG(uint64(n), 0)), make([]byte, n)
	for i := range content {
		content[i] = 'a' + byte(random.IntN(26))
	}
	return content
}

func contentOf(b Body) string {
	var all []byte
	for part := range b.Chunks {
		all = append(all, part...)
	}
	return string(all)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}
