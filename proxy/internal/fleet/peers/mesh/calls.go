package mesh

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
)

// A call is a POST over HTTP/2, on one connection to each member.

const (
	// maxCalls is how many calls a member may have open. Most are waits for a fetch.
	maxCalls = 10_000
	// slowCall is how many timeouts the longest kind of call may take.
	slowCall = 10
	idleTime = 30 * time.Second
)

func onlyHTTP2() *http.Protocols {
	var p http.Protocols
	p.SetHTTP2(true)
	return &p
}

func (m *Mesh) newClient() *http.Transport {
	return &http.Transport{
		TLSClientConfig: m.keys.config("h2"), Protocols: onlyHTTP2(), DisableCompression: true,
		HTTP2: &http.HTTP2Config{MaxReadFrameSize: 16 << 10},
	}
}

func (m *Mesh) newServer(handle Handler) *http.Server {
	timeout := m.opts.Timeout
	return &http.Server{
		TLSConfig: m.keys.config("h2", gossipProtocol), Protocols: onlyHTTP2(),
		TLSNextProto:      map[string]func(*http.Server, *tls.Conn, http.Handler){gossipProtocol: m.gossip.accept},
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: maxCalls, MaxReadFrameSize: 16 << 10, SendPingTimeout: idleTime},
		ReadHeaderTimeout: 2 * timeout, ReadTimeout: slowCall * timeout, WriteTimeout: slowCall * timeout, IdleTimeout: -1, MaxHeaderBytes: 4 << 10,
		ErrorLog: stdlog.New(lineWriter(func(line string) {
			switch {
			case strings.Contains(line, "bad certificate") || strings.Contains(line, errStranger.Error()):
				m.warnOfStranger(line)
			case strings.Contains(line, "panic"):
				m.opts.Log.Error(line)
			default:
				m.opts.Log.Debug(line)
			}
		}), "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			request, err := readMessage(r.Body, r.ContentLength)
			if err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
				return
			}
			send := func(reply []byte) {
				w.Header()["Content-Length"], w.Header()["Content-Type"], w.Header()["Date"] = []string{strconv.Itoa(len(reply))}, nil, nil
				_, _ = w.Write(reply)
			}
			if !m.tasks.Do(func() { handle(r.Context(), memberID(r.TLS), request, send) }) {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		}),
	}
}

// warnOfStranger logs a failed handshake, at most once a minute.
func (m *Mesh) warnOfStranger(problem string) {
	m.mu.Lock()
	due := time.Since(m.warned) >= time.Minute
	if due {
		m.warned = time.Now()
	}
	m.mu.Unlock()
	if due {
		m.opts.Log.Warn("a caller has another peer secret or namespace, or is not Larder", "error", problem)
	}
}

func readMessage(body io.Reader, length int64) ([]byte, error) {
	if length < 0 || length > wire.MaxSize {
		return nil, wire.ErrMalformed
	}
	message := make([]byte, length)
	_, err := io.ReadFull(body, message)
	return message, err
}

// link is the connection to a member, from the moment that it is dialled.
type link struct {
	ready chan struct{}
	conn  *http.ClientConn // Either this or err is set once ready is closed.
	err   error
}

var errReplaced = errors.New("another process has taken the peer's address")

// Call sends a request to a member, and returns its reply.
func (m *Mesh) Call(ctx context.Context, to Member, request []byte) ([]byte, error) {
	l := m.linkTo(to)
	select {
	case <-l.ready:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if l.err != nil {
		return nil, l.err
	}
	reply, err := post(ctx, l.conn, to, request)
	// After a partition, TCP may wait minutes before it tries the old connection again.
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		m.tasks.Go(l.close)
	}
	return reply, err
}

func post(ctx context.Context, conn *http.ClientConn, to Member, request []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+to.Address, bytes.NewReader(request))
	if err != nil {
		return nil, err
	}
	res, err := conn.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close() //nolint:errcheck // only read
	switch {
	case memberID(res.TLS) != to.ID:
		return nil, errReplaced
	case res.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("the peer answered with status %d", res.StatusCode)
	}
	return readMessage(res.Body, res.ContentLength)
}

// linkTo returns the link to a member, which it dials if the last has failed.
func (m *Mesh) linkTo(to Member) *link {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l := m.links[to.ID]; l != nil && !l.failed() {
		return l
	}
	l := &link{ready: make(chan struct{})}
	dial := func() {
		defer close(l.ready)
		ctx, cancel := context.WithTimeout(m.tasks.Life, 2*m.opts.Timeout)
		defer cancel()
		l.conn, l.err = m.client.NewClientConn(ctx, "https", to.Address)
	}
	if _, alive := m.members[to.ID]; !alive || !m.tasks.Go(dial) {
		l.err = errors.New("the peer is not a member")
		close(l.ready)
		return l
	}
	m.links[to.ID] = l
	return l
}

// close waits for the dial to end, and closes the connection if there is one.
func (l *link) close() {
	<-l.ready
	if l.conn != nil {
		_ = l.conn.Close()
	}
}

func (l *link) failed() bool {
	select {
	case <-l.ready:
		return l.err != nil || l.conn.Err() != nil
	default:
		return false
	}
}

// unlink closes the link to a member, if there is one. Once the mesh is closing, it leaves
// the link to Close. The caller holds m.mu.
func (m *Mesh) unlink(id string) {
	if l := m.links[id]; l != nil && m.tasks.Go(l.close) {
		delete(m.links, id)
	}
}
