package listen

import (
	"io"
	"net/http"
	"runtime/debug"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// This file has what a Server offers to the code of each protocol, including package http3.

// Connection is a client's connection, as the Server sees it. Neither method may wait for the client.
type Connection interface {
	// Visit enforces the connection's timeouts. The reaper calls it every ReapInterval with
	// the time on the server's clock. drainGrace is zero unless the server is draining.
	Visit(now, drainGrace time.Duration)
	// BreakOff ends the connection at once, with any responses that are in progress.
	BreakOff()
}

// TrackedClient is a Client that knows whether its final response has begun.
type TrackedClient interface {
	Client
	Answered() bool
}

// Options returns the server's options, which the caller must not change.
func (s *Server) Options() *Options { return &s.opts }

// Now returns the server's clock, which is its age at the reaper's last round.
func (s *Server) Now() time.Duration { return time.Duration(s.clock.Load()) }

// AddListener has Shutdown close l first. If release is not nil, Shutdown calls it last, to
// free what the listener's connections needed until their end.
func (s *Server) AddListener(l io.Closer, release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, l)
	if release != nil {
		s.releases = append(s.releases, release)
	}
}

// Track counts a connection as open until Forget, and reports whether it is within MaxConnections.
func (s *Server) Track(c Connection) (admitted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
	return s.open.Add(1) <= int64(s.opts.MaxConnections)
}

// Forget notes that a connection has been closed.
func (s *Server) Forget(c Connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.open.Add(-1)
}

// Answer checks a request, and has the handler serve or refuse it. If it returns false, the
// response is missing or incomplete, and the caller must break it off.
func (s *Server) Answer(client TrackedClient, req *message.Request) (ok bool) {
	if refused := normalise(req); refused != nil {
		s.Refuse(client, refused.status, refused.cause)
		return true
	}
	return s.dispatch(client, req)
}

// Refuse has the handler answer what could not be read as a request.
func (s *Server) Refuse(client Client, status int, cause string) {
	s.handler.Refuse(client, status, cause)
}

// dispatch runs the handler, and reports whether the client has had an answer. A panic costs
// the one request: the client gets a 500 if nothing has been sent, and otherwise dispatch
// returns false.
func (s *Server) dispatch(client TrackedClient, req *message.Request) (ok bool) {
	defer func() {
		if value := recover(); value != nil {
			s.opts.Log.Error().Interface("panic", value).Bytes("stack", debug.Stack()).Msg("a request panicked")
			ok = !client.Answered()
			if ok {
				s.Refuse(client, http.StatusInternalServerError, "internal error")
			}
		}
	}()
	s.handler.Serve(client, req)
	return client.Answered()
}
