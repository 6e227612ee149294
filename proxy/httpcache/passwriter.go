package httpcache

import (
	"bufio"
	"net"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// pass has next serve a request in which the cache has no part, on the caller's goroutine.
func pass(x *exchange, next http.Handler, w http.ResponseWriter, r *http.Request) {
	watcher := &passWriter{ResponseWriter: w, exchange: x}
	returned := false
	defer func() {
		switch {
		case watcher.response != nil: // The handler may have made its change after it wrote the header.
			x.InvalidateAgain(watcher.response)
		case returned:
			watcher.note(http.StatusOK)
		default:
			x.relayFailure(http.ErrAbortHandler)
		}
	}()
	next.ServeHTTP(watcher, r)
	returned = true
}

// passWriter tells the cache of a response's header before the client can hear of it.
type passWriter struct {
	http.ResponseWriter
	exchange *exchange
	response *message.Response // is set by the first note
}

func (w *passWriter) note(status int) {
	if w.response == nil {
		w.response = w.exchange.relay(status, w.Header())
	}
}

func (w *passWriter) WriteHeader(status int) {
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.note(status)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *passWriter) Write(p []byte) (int, error) {
	w.note(http.StatusOK)
	n, err := w.ResponseWriter.Write(p)
	w.exchange.sent.Bytes += int64(n)
	return n, err
}

func (w *passWriter) Flush() { _ = w.FlushError() }

// FlushError is what http.ResponseController looks for.
func (w *passWriter) FlushError() error {
	w.note(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Hijack implements http.Hijacker.
func (w *passWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(w.ResponseWriter).Hijack()
	switch {
	case err != nil:
	case w.exchange.Request.Upgrade != "":
		w.note(http.StatusSwitchingProtocols)
	default: // The cache will not see the status, and takes a write to succeed.
		w.note(http.StatusOK)
	}
	return conn, buffers, err
}

// CloseNotify is deprecated in net/http, but some frameworks still panic without it.
func (w *passWriter) CloseNotify() <-chan bool { return closeNotify(w.exchange.WillWait()) }

// Unwrap lets http.ResponseController reach the rest of the client's writer.
func (w *passWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
