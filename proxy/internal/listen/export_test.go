package listen

import (
	"io"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// These helpers serve package listen_test, which unlike this package can import listen/http3.

const Patience = patience

var (
	Must       = must
	Reply      = reply
	SelfSigned = selfSigned
)

type HandlerFunc = handler

func Receive[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	return receive(t, c)
}

func BodyOf(r io.Reader) message.Body { return readerBody{r} }

// StopReaper leaves the reaper's rounds to Elapse.
func (s *Server) StopReaper() { s.stop() }

// Elapse moves the server's clock on, with one round of the reaper before and one after.
func (s *Server) Elapse(d time.Duration) {
	s.reap()
	s.mu.Lock()
	s.started = s.started.Add(-d)
	s.mu.Unlock()
	s.reap()
}
